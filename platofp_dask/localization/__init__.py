"""Which star lost the light: from an `Experiment`, through `evidence.localise`, to its `Evidence`.

The package works on arrays, and knows no run, file or mission. docs/derivation.md derives the test, and the
modules follow its steps:

experiment    the input, and many signals' windows as padded arrays
nuisance      the parameters of a window's instrument, and the Jacobian J of anything that depends on them
whitening     the map that makes correlated errors independent, on which each chi-square rests
calibration   what the levels out of transit tell of those parameters
templates     the readouts t that each possible source would give, and their covariance S
likelihood    the noise C, and each source's chi-square with the parameters marginalised
significance  the target's p-value, and whether the windows agree
priors        how often each kind of source gives a signal of each depth
posterior     each source's probability, and the source's place on the sky
evidence      the entry point, which takes these steps in turn
scene         the slips that make a PLATO window misfit its catalogue, and their repair
soundness     `localise_soundly`, which `vet` calls: it repairs what a sure verdict needs, and tests again

A module's tuned constants stand at its top, each with its origin. "Doubled" says what changes among the 80
made-up signals of tools/studies/doubled_constants.py if the constant is doubled. Many guard against cases
that so few signals lack. Where a comment gives no count, its effect is reasoned and not measured.
"""
