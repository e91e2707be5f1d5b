"""A strong solver on one region, within a cheaper theory of the whole system:

E = E_environment[whole] + E_solver[cluster] - E_environment[cluster]
"""
