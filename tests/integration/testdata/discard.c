/*
 * Gives memory back to the kernel. Each command works once, and answers "ok".
 *
 *	race	threads discard their pages, while their neighbours fault theirs in
 *	trim	glibc's allocator discards the gaps in its heap, and fills them again
 */
#include "subject.h"

#include <malloc.h>

#define THREADS 4
#define PAGES 4096
#define BLOCKS 256
#define BLOCK_PAGES 5

static char *heap, *blocks[BLOCKS];

/* Thread i has every THREADS'th page, so all share each window that is mapped ahead. */
static void *race(void *index)
{
	for (long page = (long)index; page < PAGES; page += THREADS) {
		char *p = heap + page * PAGE;

		switch ((page / THREADS + (long)index) % 4) {
		case 0:
			must(holds(heap, 1, page, 1));
			/* fall through */
		case 1:
			must(!madvise(p, PAGE, MADV_DONTNEED) && holds(heap, 0, page, 1));
			break;
		case 2:
			must(!madvise(p, PAGE, MADV_FREE) || errno == EINVAL);
			must(holds(heap, 1, page, 1) || holds(heap, 0, page, 1));
			fill(heap, 2, page, 1);
			break;
		}
	}
	return NULL;
}

static void races(void)
{
	const long generations[] = { 0, 0, 2, 1 };
	pthread_t threads[THREADS];

	for (long i = 0; i < THREADS; i++)
		must(!pthread_create(&threads[i], NULL, race, (void *)i));
	for (int i = 0; i < THREADS; i++)
		must(!pthread_join(threads[i], NULL));
	for (long page = 0; page < PAGES; page++)
		must(holds(heap, generations[(page / THREADS + page % THREADS) % 4], page, 1));
}

static void trim(void)
{
	for (int i = 0; i < BLOCKS; i++)
		if (i % 2 || i > BLOCKS / 2)
			free(blocks[i]);
	must(malloc_trim(0));
	for (int i = 0; i < BLOCKS; i++) {
		if (i % 2 || i > BLOCKS / 2)
			must(holds(calloc(BLOCK_PAGES, PAGE), 0, 0, BLOCK_PAGES));
		else
			must(holds(blocks[i], 1, 0, BLOCK_PAGES));
	}
}

int main(void)
{
	fill(heap = map(PAGES * PAGE, MAP_PRIVATE), 1, 0, PAGES);
	for (int i = 0; i < BLOCKS; i++)
		fill(blocks[i] = malloc(BLOCK_PAGES * PAGE), 1, 0, BLOCK_PAGES);
	while (next_command()) {
		if (is("race"))
			races();
		else if (is("trim"))
			trim();
		else
			must(!"a known command");
		puts("ok");
	}
}
