//! Drive profiles, power states, energy accounting and spin-down rules.
