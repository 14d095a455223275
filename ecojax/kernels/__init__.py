"""The likelihoods as pure JAX functions, with a module for each model.

Each module has these functions, whose arguments and shapes are those of its distribution:

======================  ==================================================================
``log_prob``            the log probability of each record, summed over the hidden states
``sample``              simulated records
``sample_with_states``  simulated records, and the hidden states behind them
``state_probs``         the probability of each hidden state, given the record
``most_likely_states``  the hidden states that are jointly most likely, given the record
``sample_states``       hidden states drawn jointly, given the record
======================  ==================================================================

``logits=True`` takes the parameters on the link scale. Shapes are checked, and values are not: a
parameter out of range gives NaN for the rows on which it bears, and a record that cannot occur
gives -inf. Every function works under `jax.jit` and `jax.vmap`.

`detection_distance` has no hidden states, and so only the first two.
`detection_functions` is no likelihood. It has the parts from which those of distances are made.
"""

from ecojax.kernels import (
    cjs,
    closed_capture,
    cooccurrence,
    detection_distance,
    detection_functions,
    dynamic_occupancy,
    false_positive_occupancy,
    hmm,
    multinomial_nmixture,
    multiscale_occupancy,
    multistate,
    multistate_occupancy,
    nest_survival,
    nmixture,
    occupancy,
    open_nmixture,
    pradel,
    royle_nichols,
    scr,
    time_to_detection,
)

__all__ = [
    "cjs",
    "closed_capture",
    "cooccurrence",
    "detection_distance",
    "detection_functions",
    "dynamic_occupancy",
    "false_positive_occupancy",
    "hmm",
    "multinomial_nmixture",
    "multiscale_occupancy",
    "multistate",
    "multistate_occupancy",
    "nest_survival",
    "nmixture",
    "occupancy",
    "open_nmixture",
    "pradel",
    "royle_nichols",
    "scr",
    "time_to_detection",
]
