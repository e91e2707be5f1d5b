"""[excited]: EOM-CCSD in one cluster that is made for the states, and CIS(D) for the rest."""
