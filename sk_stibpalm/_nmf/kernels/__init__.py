"""The compiled code of NMF.

Both factors are stored as C-contiguous arrays of shape (rank, n_items), so that loops vectorise
across *items*: the features for H, and the samples for W. A function whose last arguments are
`start` and `stop` works on that range of items, so that `split_range` can share it among threads.
"""
