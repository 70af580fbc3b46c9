"""mixDPFA (Wei, Stevenson and Wang, 2022), with shared factors, covariates, drift and overdispersion."""
