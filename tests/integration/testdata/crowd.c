/*
 * crowd THREADS: writes /tmp/big. "big" has that many threads open it at once, and
 * any other command /dev/null. Each answers "ok" when all have read a byte.
 */
#include "subject.h"

#define SIZE (1 << 20)

static pthread_barrier_t together;

static void *visit(void *path)
{
	char first = 1;
	int fd;

	pthread_barrier_wait(&together);
	must((fd = open(path, O_RDONLY)) >= 0);
	must(read(fd, &first, 1) >= 0 && first == 1 && !close(fd));
	return NULL;
}

int main(int argc, char **argv)
{
	int count = atoi(argv[1]), fd = creat("/tmp/big", 0600);
	pthread_t *threads = calloc(count, sizeof(*threads));
	char *contents = map(SIZE, MAP_PRIVATE);
	pthread_attr_t small;

	must(write(fd, memset(contents, 1, SIZE), SIZE) == SIZE && !close(fd));
	must(!pthread_attr_init(&small) && !pthread_attr_setstacksize(&small, 1 << 16));
	must(!pthread_barrier_init(&together, NULL, count));
	while (next_command()) {
		for (int i = 0; i < count; i++)
			must(!pthread_create(&threads[i], &small, visit, is("big") ? "/tmp/big" : "/dev/null"));
		for (int i = 0; i < count; i++)
			must(!pthread_join(threads[i], NULL));
		puts("ok");
	}
}
