"""DPnSSM (Lin et al., 2019): types of response to a stimulus."""
