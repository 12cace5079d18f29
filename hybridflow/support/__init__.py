"""Small tools that every part uses: tensors, channels, ghost cells, launchers, progress bars.
May import `errors`.
"""
