/* Vectors over draws. One wider than the CPU's registers is spilled to memory, which would slow a peer unfairly. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
const int lanes = LANES;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < n; i++)
