/* step INPUT OUTPUT SECONDS: a Lorenz-96 model that needs no NetCDF library, because the state is
   the last 40 numbers of a classic file. With -DWITH_MPI its ranks share the ring. */
#include <stdio.h>
#include <stdlib.h>
#ifdef WITH_MPI
#include <mpi.h>
#endif

enum { N = 40 };
static int rank = 0, size = 1;

/* NetCDF is big-endian. */
static void swap(const void *from, void *to) {
    const int one = 1, little = *(const char *)&one;
    for (int i = 0; i < 8 * N; i++) ((char *)to)[i] = ((const char *)from)[little ? i ^ 7 : i];
}

/* y = x + dt * f(z) */
static void stage(const double *x, const double *z, double dt, double *y) {
    double new[N];
    for (int i = rank * N / size; i < (rank + 1) * N / size; i++)
        new[i] = x[i] + dt * ((z[(i + 1) % N] - z[(i + N - 2) % N]) * z[(i + N - 1) % N] - z[i] + 8);
#ifdef WITH_MPI
    MPI_Allgather(MPI_IN_PLACE, 0, MPI_DOUBLE, new, N / size, MPI_DOUBLE, MPI_COMM_WORLD);
#endif
    for (int i = 0; i < N; i++) y[i] = new[i];
}

int main(int argc, char **argv) {
#ifdef WITH_MPI
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
#endif
    static char bytes[1 << 16];
    double x[N], middle[N];
    FILE *file = argc == 4 ? fopen(argv[1], "rb") : NULL;
    size_t length = file ? fread(bytes, 1, sizeof bytes, file) : 0;
    if (length < sizeof x) return 1;

    swap(bytes + length - sizeof x, x);
    for (int step = 0; step < atoi(argv[3]) / 3600; step++) {
        stage(x, x, 1.0 / 240, middle);
        stage(x, middle, 1.0 / 120, x);
    }
    swap(x, bytes + length - sizeof x);

    if (rank == 0) {
        file = fopen(argv[2], "wb");
        if (!file || fwrite(bytes, 1, length, file) < length || fclose(file)) return 1;
        printf("advanced on %d ranks\n", size);
    }
#ifdef WITH_MPI
    MPI_Finalize();
#endif
    return 0;
}
