"""Numbers from a wavefunction: local values, statistics, observables and fidelities."""
