"""The constants that decide what mixDPFA reports. Evidence and costs are in nats."""

SURE = 3.0
CLEAR = 3.5
LINKED = 1.5
RULED_OUT = 15.0
RANKOFF = 0.5
KAPPA = 0.78
KAPPA2 = 0.7
ALLOW = 0.0
BASELINE_COST = 4.0
FACTOR_COST = 1.5
NEURON_COST = 0.5
BURST_COST = 4.0
GAIN_COST = 1.0
MOST_FACTORS = 4
MOST_SHARED = 20
FEWEST_GRADED = 9
COHESIVE = 0.75
GAP = 5.5
STRUCTURED = 3.5
SECOND_SHARE = 1 / 3
MARGIN = 0.0
SPREAD_PER_RESOLUTION = 0.5
SECOND_Z = 4.0
WITHIN_REACH = 8.0
OWN_ODDS = -1.0
CLEAR_LEAD = 5.0
FIRST_GUESS_ALLOWANCE = 2.0

# For each rule that can decide on a population: its kind, and what the summary says.
EXPLANATIONS = {
    "separate": ("separate", "Latents of their own give the highest bound."),
    "gaps": ("graded", "Their neurons follow shared factors, with clear gaps between the groups of loadings."),
    "resolution": (
        "graded",
        "Their neurons follow shared factors, and their loadings form a continuum, which is cut at "
        "resolution={resolution:g}.",
    ),
    "cloud": ("a whole block", "The loadings on its shared factors form one Gaussian cloud, which is not cut."),
    "cohesive": ("a whole block", "Its neurons mostly follow one signal, so it is not cut."),
    "given number": ("graded", "Their neurons follow shared factors, whose loadings are cut into n_clusters groups."),
    "given labels": ("graded", "Shared factors give a higher bound than latents of their own."),
    "unfinished": ("only proposed", "Correlations suggest this, but the fit stopped before it had examined it."),
    "untested": ("not tested", "This fit is from before the test against shifts; fit again to see what passes it."),
}
OPEN = 0.5
