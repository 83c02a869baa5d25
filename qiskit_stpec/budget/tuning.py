"""Every tuned number that decides how many shots are bought, with its reason.

``tests/rounds/test_tuning.py`` takes each one away, and shows what goes wrong without it.
"""

# When a value is done.

# A round aims at this share of the precision. A measured variance is itself uncertain, so half of
# the rounds that aimed at the precision itself would need another.
AIM = 0.95
# Shots beyond the plan were not announced, so they are bought only for an error bar this far off.
SLACK = 1.1
# An error bar that rests on n randomizations is uncertain by 1/√(2n), or 11% at this n.
TRUSTED = 40
# Beyond the plan this many are enough. They are still bought, since a plan from a poor guess says
# nothing of what a run needs.
TRUSTED_BEYOND_PLAN = 20
# A value that rests on fewer takes this many times its shots. Its own variance cannot say how many.
UNTRUSTED_GROWTH = 3
# No shots make up for a given model that is too uncertain. They bring their own part of the
# variance to this share of the squared precision, since more would narrow the error bar by 10% at
# most.
LEAST_SHOT_SHARE = 1 / 4

# How fast a run grows.

# A round has at most this many times the shots before it, so that a variance from a small sample
# cannot waste much.
GROWTH = 16
# A small first round has this many randomizations at each point, which shows a variance to a tenth.
FIRST_RANDOMIZATIONS = 200
# Each round waits for a result. This many take a first round to any cap, with room for misses.
MOST_ROUNDS = 12
# A budget below this many times a job's overhead is spent in one round, since the overhead of a
# second job would take too much of it.
FEWEST_OVERHEADS = 10

# When to give up.

# What is left of a plan or a cap beyond this share is not worth a round.
SPENT = 0.9
# A value is given up if it needs this many times what is left. A measured need can be that far off.
HOPELESS = 2
# An error bar this many times the precision comes from a dead qubit, and its cost would overflow.
ABSURD = 1e12
# Under a budget, a PUB gets no shots if all its error bars would be above this share of their
# observables' ranges. Such an error bar says little that the range does not.
USEFUL = 1 / 4
# Beyond the plan, a line of the bill gets no more shots if GROWN times its earlier shots have left
# over STALLED of its variance. They should leave an eighth, and a measured variance can be off by a
# factor of three.
GROWN, STALLED = 8, 0.6

# When the model is in doubt. Either remedy about doubles the bill.
# More twins are bought if a misfit that may be chance widens an error bar to this many precisions.
WORTH_A_ROUND = 1.5
# A run starts again, and learns some distant pairs too, if their crosstalk moves a value by this
# share of its precision.
WORTH_MENDING = 0.5

# A loop, whose runs are sized by the variances that its earlier runs measured.
# The newest run has this share in that variance, since one small run's is uncertain by a quarter.
NEWEST_SHARE = 0.5
# The variance is taken to be at least this share of the worst state's. One that nearly vanished at
# one set of angles says little about the next.
LEAST_RECALLED = 0.02
# The calibration's fewest shots are there to show its variance. Once that is known, this share of
# them is enough.
KNOWN_CALIBRATION = 1 / 4

# The smallest round.

# With fewer randomizations a value's error bar would be uncertain by over a tenth.
LEAST_FOR_VALUE = 64
# A point of a sweep that is averaged needs this many randomizations to show its spread.
LEAST_FOR_POINT = 2
# Each fold of a basis needs a few randomizations to regress on, and each term some kept shots.
LEAST_FOR_BASIS = 16
# With fewer randomizations the readout twirl is uneven, and with fewer shots a TREX factor may not
# be told from zero.
LEAST_FOR_CALIBRATION, LEAST_CALIBRATION_SHOTS = 32, 128

# The plan.

# What loading one more randomization is taken to cost, in shots.
RANDOMIZATION_COST = 10
# The plan takes the model's error for values of ±1, which costly circuits seldom have. So it does
# not pay to bring a learned model's error below this share of the variance. And it leaves the
# shots this other share, however uncertain a fixed model is said to be.
PLANNED_MODEL_SHARE, PLANNED_SHOT_SHARE = 1 / 8, 1 / 2
# Measured on simulated lattices: the variance that a layer's deep probes leave, over 4Σg²λ/(n·d),
# and that of its shallow ones, which fix the gauge, for each qubit that a term reads, over the rate
# of readout and preparation flips.
DEEP_PROBES, SHALLOW_PROBES = 5.0, 8.0
# The same for a flip that a layer's probes show, over 4g²p/n, with p the rate of all the flips that
# a reading has. Four of a gate's nine bases show a flip at the preparation.
FLIP_PROBES = 3.0
# A fault in the cone of a non-Clifford circuit flips about this share of a term's Pauli paths.
PATH_SHARE = 0.5
# For a qubit whose readout the model does not know: about twice a Heron's median.
ASSUMED_READOUT_ERROR = 0.02
# TREX measures the readout even where the model says that it is perfect.
LEAST_READOUT_ERROR = 1e-3

# The expected bill.

# The share of the worst case's variance between randomizations that was measured on chains and
# plaquettes, for a term without a forecast and for a small one that its forecast follows whole.
TYPICAL_SIGNS, FORECAST_SIGNS = 0.2, 0.06
# What is added to that share where rzz gates are learned. An echo cannot tell their faults apart as
# a Clifford probe does, so their fit scatters the weights about three times as much.
RZZ_FIT_SIGNS = 0.14
# A model's error moves even a value of 0, about as it would one of this size.
LEAST_TYPICAL_VALUE = 0.3
# The expected variance is raised by this factor. Terms are seldom quite uncorrelated, and where
# jobs queue a miss costs a second wait.
EXPECTED_MARGIN = 1.25

# What is bought beside the circuit.

# The twins' share of the circuit's and the calibration's shots, which keeps them under 15% of all.
TWIN_SHARE = 0.17
# A twin with fewer randomizations has no usable spread, so a small round runs fewer twins.
LEAST_FOR_TWIN = 4
# The share of a round that tests a kept model for drift, and its fewest randomizations.
DRIFT_SHARE, LEAST_FOR_DRIFT = 0.08, 8
# Every layer that is felt gets this share of the most probed one's learning, since the checks and
# the higher orders need its rates too.
LEAST_LAYER_SHARE = 1 / 8
# A kept model is added to only if it grows by this share, since a new fit voids the kept plans.
WORTH_ADDING = 0.25
# Beside a circuit of fixed size, the calibration may add this share to the variance, and the
# learning this other share, with at most so many times the circuit's shots.
FIXED_CALIBRATION_SHARE, FIXED_LEARNING_SHARE, FIXED_MOST_LEARNING = 0.1, 0.25, 8

# Extrapolation.

# Gains for a precision are chosen as if the circuit had this share of the variance. A fit narrows
# so slowly that later shots could not make room for the model's error.
FIT_VARIANCE_SHARE = 0.75
# Error bars vary with their curves. The widest of very many is this share above the usual one.
WIDEST_FIT = 0.4
# An awkward curve could take any number of shots. So unless the run spends up to its limits, the
# circuit gets at most this many times the shots that its gains were chosen for.
MOST_FIT_GROWTH = 3
# The rounds of learning before the gains are drawn. The second makes up for a poor guess.
MOST_ROUNDS_AHEAD = 2
# A forecast leaves this share of the variance between randomizations at a gain. On Floquet
# lattices, whose terms no propagation can follow, it left 0.4 to 0.8 at gains up to 2.4.
FORECAST_AT_GAINS = 0.6

# The angles of rzz gates.

# Their error's effect on a value is only estimated, so it gets at most this share of the variance.
MOST_ANGLE_SHARE = 1 / 8
# A new measurement costs a round, so a kept one serves up to this share.
KEPT_ANGLE_SHARE = 1 / 4
# The twirl scatters a probe's phase. Measured on a simulated chip with stray fields, as the
# variance over that of independent shots.
TWIRLED_PHASE = 2.0
# The randomizations of a layer's shallow probes in X and Y, and of its deep ones. A test expects no
# error, so X only shows the size of the signal. It finds a drift that moves a value by about two
# error bars.
MEASURING_SHARES, TESTING_SHARES = (1 / 16, 1 / 16, 1, 1), (0, 0, 1 / 8, 1 / 2)
# With fewer shots the shallow probes miscount whole turns, and with fewer randomizations a phase
# has no usable spread.
LEAST_ANGLE_SHOTS, LEAST_FOR_ANGLES = 512, 8
# The most of a cap that the measurement may take, since it alone gives no value.
ANGLE_CAP_SHARE = 0.15

# Copies side by side.

# A further copy is taken if it saves this share of the bill, and this many seconds. Each one is
# more to learn and to simulate, and a job's own time is not known any better.
COPY_SAVES_SHARE, COPY_SAVES_SECONDS = 0.02, 5
# A copy whose shots are worth less than this share of the best one's is left out. It would add
# little, and its rates are the likeliest to be beyond what the learning can measure.
LEAST_COPY_SHARE = 0.1
# Above about this overhead a PUB is extrapolated if it may be, and a noisier copy then costs far
# less than its own overhead says.
EXTRAPOLATED_FROM = 1000
