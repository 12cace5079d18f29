"""The step of Eq. 8 to 13, with its correctors and networks.
May import `support`, and `spaces.grid`. It knows no discretisation, training or file.
"""
