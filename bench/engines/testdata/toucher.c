/*
 * toucher MIB: a heap whose every page begins with its number. Each command is
 * answered with the nanoseconds that it took, and a wrong page ends the program.
 *
 *	none
 *	scatter		read one page of each 256 KiB, in an order with no pattern
 *	sweep		read every page, upwards
 */
#include "../../../tests/integration/testdata/subject.h"

#define STRIDE 64

int main(int argc, char **argv)
{
	long pages = atol(argv[1]) * 256, strides = pages / STRIDE;
	volatile long (*heap)[PAGE / sizeof(long)] = map(pages * PAGE, MAP_PRIVATE);

	must(strides % 37);
	for (long i = 0; i < pages; i++)
		heap[i][0] = i + 1;

	while (next_command()) {
		double began = now();

		if (is("scatter")) {
			for (long i = 0, page; i < strides; i++)
				must((page = i * 37 % strides * STRIDE, heap[page][0] == page + 1));
		} else if (is("sweep")) {
			for (long i = 0; i < pages; i++)
				must(heap[i][0] == i + 1);
		}
		printf("%.0f\n", (now() - began) * 1e9);
	}
}
