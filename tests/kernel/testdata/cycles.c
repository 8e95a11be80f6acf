/*
 * cycles IP COUNT: prepares itself, forks from that by RDMA and reclaims it all, again
 * and again. Each cycle goes through a shadow, a grant, two layers and a child.
 */
#include "module.h"

#define N 4

static void be_child(int child, long generation)
{
	char *heap = mmap(NULL, (N + 1) * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, child, 0);

	must(heap != MAP_FAILED && !ioctl(child, MITOSIS_BEGIN, &(struct mitosis_process){ .pid = getpid() }));
	must(holds(heap, generation, 0, N) && holds(heap, 0, N, 1));
	fill(heap, 1, 0, 1);
	must(!madvise(heap + PAGE, PAGE, MADV_DONTNEED) && holds(heap, 0, 1, 1));
	_exit(0);
}

static void cycle(int device, int granter, int reader, char *heap, long generation)
{
	struct mitosis_span pages = { 0, N * PAGE };
	int shadow, origin, grant, layer, store, child, pid, status;
	uint32_t key;

	fill(heap, generation, 0, N);
	shadow = cast_shadow(device);
	fill(heap, 1, 0, N);
	must((origin = ioctl(device, MITOSIS_NEW_STORE, 0)) >= 0);
	must(!set_route(origin, (struct mitosis_route){ pages, (uintptr_t)heap, shadow }));
	struct mitosis_grant granted = { origin, ARRAY(&pages, 1), ARRAY(&key, 1) };
	must((grant = ioctl(granter, MITOSIS_GRANT, &granted)) >= 0);

	must((layer = ioctl(device, MITOSIS_NEW_STORE, 0)) >= 0 && (store = ioctl(device, MITOSIS_NEW_STORE, 0)) >= 0);
	must(!set_route(layer, (struct mitosis_route){ pages, granted.address, reader, key }));
	must(!set_route(store, (struct mitosis_route){ pages, 0, layer }));
	must((child = ioctl(store, MITOSIS_NEW_CHILD, 64)) >= 0);
	if (!(pid = fork()))
		be_child(child, generation);
	must(waitpid(pid, &status, 0) == pid && !status);

	must(!close(shadow) && !close(origin) && !close(grant) && !close(layer) && !close(store) && !close(child));
}

int main(int argc, char **argv)
{
	int granter = -1, reader = -1, device = open("/dev/mitosis", O_RDONLY);
	char *heap = map(N * PAGE, MAP_PRIVATE);

	for (long i = 0; i < atol(argv[2]); i++) {
		if (i % 50 == 0) {
			must(!i || (!close(granter) && !close(reader)));
			loop_back(device, argv[1], &granter, &reader);
		}
		cycle(device, granter, reader, heap, i + 2);
	}
}
