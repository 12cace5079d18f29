"""Pictures of stored rollouts. matplotlib is slow to import, so import these on demand.
May import `storage` and `support`.
"""
