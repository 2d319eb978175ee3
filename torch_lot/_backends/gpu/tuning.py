"""The constants of the Triton kernels."""

# A team has at most this many programs, and one for each processor. A member waits for the others this many times.
LARGEST_TEAM, SPINS = 256, 2**22
# A member is worth its meetings if it gets this many of the numbers in a pass.
NUMBERS_A_MEMBER = 2**12
# A program's registers hold a row of up to this many columns.
RESIDENT_COLUMNS = 4096
# The batch items of one launch share this many bytes of scratch memory.
SCRATCH_BYTES = 2**27
# On first use, a kernel's result must be this near its reference's. Both stop at the default tolerance.
AGREEMENT = 5e-3
