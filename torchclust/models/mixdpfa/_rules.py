"""The constants that decide what mixDPFA reports. Evidence and costs are in nats.

Other modules' constants steer only the proposals and the effort that is spent on them.
"""

# The test against shifts

# Odds of 20 to 1. A group needs them beyond the number of ways to choose it, and a neuron for a graded block.
SURE = 3.0
# A graded population is seldom large, so one neuron from another block spoils it. Hence higher odds against each.
OTHER_BLOCK = 4.5
# Evidence that chance gives in about one case in thirty. It attaches a fragment to a block.
LINKED = 1.5
# Two slow blocks with more evidence between them may exchange neurons and merge. Others need SURE.
OPEN_IF_SLOW = 0.5
# The bound may not put a neuron where the test finds it this much less probable. With few samples at both blocks' time
# scales the test is crude, and leaves more to the bound, which knows the signals' sizes.
RULED_OUT = 5.0
RULED_OUT_IF_SLOW = 25.0
FEW_SAMPLES = 300  # at which a weak member's correlation of 0.17 is three standard errors
# The exact test is taken at the scale that suits a neuron best, which flatters it a little.
SURPRISE_DISCOUNT = 0.5
# Faint groups are judged together, so each member is excused from the price of its unknown effect.
FAINT_CREDIT = 1.0
# The share of their partition's prior that faint groups must pay: to be examined by the bound, and once it has
# rearranged them. True ones pay about all of it both times. Chance ones may pay nine tenths as proposals, which are
# chosen to please the test, but at most seven tenths after the bound.
FAINT_PROPOSED = 0.8
FAINT_CONFIRMED = 0.78
NEARLY_ALL = 0.9  # of the remaining neurons; faint groups that pick out fewer had more choice, and pay in full
# A neuron that the bound has placed is vetoed where the test's odds for its population are below these.
OWN_ODDS = 1.0
OWN_ODDS_IF_SLOW = -1.0
WEAK = 5.0  # evidence that a neuron outside a group may well have; it shapes only the independent neurons' memberships

# What the bound is charged for point estimates, which pay no Occam factor of their own

BASELINE_COST = 4.0  # the time scale and variance of a population's baseline
BURST_COST = 4.0  # the same two for a neuron's bursts, so that neither is a cheap substitute for the other
FACTOR_COST = 1.5  # the same two for a factor; less, because a factorised guide already undervalues factors
NEURON_COST = 0.5  # each parameter of a neuron's likelihood, and its drift; every rival has them too
GAIN_COST = 1.0  # a graded neuron's gain, which its data fix to about a third of the gains' spread

# Separate or graded

MOST_FACTORS = 4  # per population, when inferred; broader activity is the shared factors' job
MOST_SHARED = 20  # per block, when inferred; each costs time in every pass
NEURONS_PER_SHARED = 25  # a larger block may have one for so many neurons, as it may have more populations
# A guide that factorises over the shared factors undervalues weak ones, which matters where data are few. So it is
# joint up to this many multiplications in a pass.
JOINT_WORK = 1e8
FEWEST_GRADED = 9  # neurons: three for each of three factors. A smaller block is fitted as separate populations.
# A population that the search has put together is cut again only from this size. Chance leaves gaps among fewer.
FEWEST_RECUT = 18
WITHOUT_CORE = 0.9  # the share of two blocks' neurons that could be in either, above which the search comes first
# In nats per neuron. A first guess at separate populations may trail by the first, which the search makes up; unless it
# leads by the second, its populations must also be independent given the factors that they share.
FIRST_GUESS_ALLOWANCE = 2.0
CLEAR_LEAD = 5.0
CLOSE_LEAD = 2.5  # with this lead, populations that are not independent may be fragments, which the search joins first
# Neurons. If a block this large has many populations with gaps between them, and at most this share of them need
# a latent of their own, separate ones would only be the same groups under another name, and are not tried.
UNCONTESTED = 256
FEW_PRIVATE = 0.2
OUTWEIGHS = 2  # a block this many times as large as all those that blur it is contested all the same

# How a graded block is cut

# Standard deviations by which the loadings must be more compact than Gaussian ones, in the best of twelve measures.
STRUCTURED = 3.5
# The distance between two centres over the spread along their line. An evenly cut continuum gives sqrt(12) = 3.5.
GAP = 5.0
MANY_GRADED = 6  # populations, from which gaps are measured against the spread that all have; a few may be a chance cut
PLAIN_GAP = 7.0  # between the loadings themselves, which needs no further test of structure
# A block without gaps stays whole if its neurons' signals correlate this much on average, as in one bursting culture.
COHESIVE = 0.75
# The squared spread within a population is this times ``resolution`` times the variance along a typical axis.
SPREAD_PER_RESOLUTION = 0.6
# Loadings on slow factors rest on few independent samples, and repeat poorly. So a continuum is cut with each factor
# weighted by about the size of its steps: by these powers of their variance, of which the consensus is taken.
SLOW_DISCOUNTS = 0.3, 0.4, 0.5, 0.6

# Taking part in a second population

# Nats per neuron. One population with a factor mimics two unrelated ones that share a neuron, and the bound hardly
# tells them apart. Since a population means dependence, such a tie goes to the two.
OVERLAP_ALLOWANCE = 3.0
SECOND_Z = 4.0  # standard errors; chance gives that to one neuron and population in 30,000
SECOND_UNLIKE = 0.5  # the correlation of two populations, above which following one is following the other too
SECOND_SHARE = 0.4  # of the weight of a typical member, below which an effect is real but slight

# For each rule that can decide on a population: its kind, and what the summary says.
EXPLANATIONS = {
    "separate": ("separate", "Each is best described by signals of its own."),
    "gaps": ("graded", "They share signals, and differ in how they follow them, with clear gaps in between."),
    "resolution": (
        "graded",
        "They share signals, and blend into each other. This continuum is cut at resolution={resolution:g}; a lower "
        "value gives more populations.",
    ),
    "cloud": ("a whole block", "Its neurons vary together, with no sign of subgroups."),
    "cohesive": ("a whole block", "Its neurons mostly follow one signal, so it is not cut."),
    "given number": ("graded", "They share signals, and are cut into n_clusters groups by how they follow them."),
    "given labels": ("graded", "Shared signals describe them better than signals of their own."),
    "unfinished": ("only proposed", "Correlations suggest this, but the fit stopped before it had examined it."),
    "untested": ("not tested", "This fit is from before the test against shifts; fit again to see what passes it."),
}
