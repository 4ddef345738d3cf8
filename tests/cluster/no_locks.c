/* Preloaded, this stands for a file system that has no flock: it fails with $FLOCK_ERRNO. */
#include <errno.h>
#include <stdlib.h>

int flock(int descriptor, int operation)
{
    errno = atoi(getenv("FLOCK_ERRNO"));
    return -1;
}
