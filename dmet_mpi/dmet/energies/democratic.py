"""The energy of classic DMET: every term goes to the fragment that holds its first index."""

from dmet_mpi.dmet.energies.base import EnergyFunctional, SolvedCluster


class Democratic(EnergyFunctional):
    """E = sum_x Tr Q_x [(h + h1_x) gamma_x / 2 + V Gamma_x / 2]."""

    name = "democratic"

    def share(self, solved: SolvedCluster) -> float:
        return solved.one_body_share(solved.embedded.h1_energy) + solved.two_body_share
