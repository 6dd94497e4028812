"""The Numba kernels, which take arrays and return arrays.

They run in this order:

- Drawing outages: streams.py, varying.py and days.py, and for windows also tilts.py and windows.py.
- Finding the tight steps: sampling.py, with cuts.py and network.py.
- Cutting those down to episodes: episodes.py, with safety.py and calls.py.
- Outcomes: replay.py, which runs dispatch.py over storage.py and responses.py.
- Slopes: derivatives.py, with tape.py, prices.py and jumps.py.

layout.py declares the arrays, and jit.py says how kernels are compiled.

Three habits are there for speed. An index is cast to unsigned, which spares Numba's test for a
negative one. A hot loop writes every item and adds a condition to its count (`count += is_kept`),
as a branch on random data is often mispredicted. And helpers allocate nothing, so their callers
pass in working arrays, which are called *room*.
"""
