/* badcalls IP: makes malformed calls, and sound ones without privilege. All must fail. */
#include "module.h"

#define fails(error, call) must((errno = 0, (long)(call)) == -1 && errno == (error))
#define NOWHERE ((void *)8)

static int device, store, newer, shadow, child, granter, reader;
static char data[2 * PAGE];

static const struct mitosis_span first_page = { 0, PAGE }, bad_spans[] = {
	{ 0, 0 }, { PAGE, 0 }, { 1, PAGE }, { 0, PAGE + 1 }, { 0, MITOSIS_STORE_SIZE + PAGE }, { -PAGE, 0 },
};

static void bad_arguments(const char *ip)
{
	struct mitosis_endpoints ends = endpoints(ip), wildcard = endpoints("0.0.0.0"), foreign = endpoints("192.0.2.1");
	int objects[] = { device, store, shadow, child, granter };

	for (int i = 0; i < 5; i++)
		fails(ENOTTY, ioctl(objects[i], _IO(MITOSIS_IOC, 0x7f)));
	fails(ENOTTY, ioctl(store, _IOW(MITOSIS_IOC, 0x48, int), data)); /* Another size is another call. */
	fails(ENOTTY, ioctl(device, MITOSIS_FILL, data));

	fails(EINVAL, ioctl(device, MITOSIS_NEW_STORE, 1));
	fails(EINVAL, ioctl(store, MITOSIS_NEW_CHILD, -1L));
	fails(EINVAL, ioctl(granter, MITOSIS_AWAIT, -1L));
	fails(ESRCH, ioctl(device, MITOSIS_NEW_SHADOW, -1L));
	fails(EPERM, ioctl(device, MITOSIS_NEW_SHADOW, getppid())); /* It is not traced. */
	fails(EFAULT, ioctl(shadow, MITOSIS_UNMAP, NULL));
	fails(EINVAL, ioctl(shadow, MITOSIS_UNMAP, &ARRAY(&((struct mitosis_span){ 1, PAGE }), 1)));
	fails(EINVAL, ioctl(shadow, MITOSIS_UNMAP, &ARRAY(&((struct mitosis_span){ 0, 1ULL << 60 }), 1)));

	fails(EADDRNOTAVAIL, ioctl(device, MITOSIS_LISTEN, &wildcard));
	must(ioctl(device, MITOSIS_LISTEN, &foreign) < 0);
	ends.padding[2] = 1;
	fails(EINVAL, ioctl(device, MITOSIS_CONNECT, &ends));
}

static void bad_pointers(void)
{
	fails(EFAULT, ioctl(device, MITOSIS_LISTEN, NOWHERE));
	fails(EFAULT, ioctl(store, MITOSIS_SET_ROUTES, NOWHERE));
	fails(EFAULT, ioctl(store, MITOSIS_SET_ROUTES, &ARRAY(NOWHERE, 1)));
	fails(EFAULT, ioctl(store, MITOSIS_FILL, &ARRAY(NOWHERE, 1)));
	fails(EFAULT, ioctl(store, MITOSIS_DROP, NOWHERE));
	fails(EFAULT, ioctl(store, MITOSIS_GET_COUNTERS, NOWHERE));
	fails(EFAULT, ioctl(child, MITOSIS_BEGIN, NOWHERE));
	fails(EFAULT, ioctl(granter, MITOSIS_GRANT, NOWHERE));
	fails(E2BIG, ioctl(store, MITOSIS_SET_ROUTES, &ARRAY(data, 1ULL << 61)));
	fails(E2BIG, ioctl(child, MITOSIS_GET_LAYOUT, &(struct mitosis_process){ getpid(), 0, ARRAY(data, -1) }));

	/* A page that could not be copied is not there. */
	fails(EFAULT, ioctl(store, MITOSIS_SUPPLY, &(struct mitosis_supply){ first_page, (uintptr_t)NOWHERE }));
	fails(ENODATA, pread(store, data, 1, 0));
}

static void bad_routes(void)
{
	struct mitosis_route overlapping[] = { { { 0, 2 * PAGE }, .source = shadow }, { { PAGE, 3 * PAGE }, .source = -1 } };

	for (int i = 0; i < sizeof(bad_spans) / sizeof(*bad_spans); i++) {
		fails(EINVAL, set_route(store, (struct mitosis_route){ bad_spans[i], .source = -1 }));
		fails(EINVAL, ioctl(store, MITOSIS_FILL, &ARRAY(&bad_spans[i], 1)));
		fails(EINVAL, ioctl(store, MITOSIS_DROP, &bad_spans[i]));
		fails(EINVAL, ioctl(store, MITOSIS_SUPPLY, &(struct mitosis_supply){ bad_spans[i], (uintptr_t)data }));
	}
	fails(EINVAL, ioctl(store, MITOSIS_SET_ROUTES, &ARRAY(overlapping, 2)));
	fails(EINVAL, set_route(store, (struct mitosis_route){ first_page, 1, shadow }));
	fails(EINVAL, set_route(store, (struct mitosis_route){ first_page, 0, shadow, .flags = 2 }));
	fails(EINVAL, set_route(store, (struct mitosis_route){ first_page, 0, child }));
	fails(EINVAL, set_route(store, (struct mitosis_route){ first_page, 0, newer }));
	fails(EBADF, set_route(store, (struct mitosis_route){ first_page, 0, 999 }));

	/* These lead to themselves, to no mapping, to a file's pages, and to the kernel's half. */
	struct mitosis_route barren[] = {
		{ first_page, 0, store }, { first_page, 0, shadow },
		{ first_page, (uintptr_t)bad_routes & -PAGE, shadow }, { first_page, 1ULL << 61, shadow },
	};
	for (int i = 0; i < 4; i++) {
		must(!set_route(store, barren[i]));
		fails(ENODATA, ioctl(store, MITOSIS_FILL, &ARRAY(&first_page, 1)));
	}
}

static void bad_grants(void)
{
	struct mitosis_span all = { 0, MITOSIS_STORE_SIZE };
	uint32_t key;

	fails(ENODATA, ioctl(granter, MITOSIS_GRANT, &(struct mitosis_grant){ newer, ARRAY(&first_page, 1), ARRAY(&key, 1) }));
	must(!ioctl(newer, MITOSIS_SUPPLY, &(struct mitosis_supply){ first_page, (uintptr_t)data }));
	fails(EBADF, ioctl(granter, MITOSIS_GRANT, &(struct mitosis_grant){ shadow, ARRAY(&first_page, 1), ARRAY(&key, 1) }));
	fails(EINVAL, ioctl(granter, MITOSIS_GRANT, &(struct mitosis_grant){ newer, ARRAY(&first_page, 1), ARRAY(&key, 0) }));
	fails(EFAULT, ioctl(granter, MITOSIS_GRANT, &(struct mitosis_grant){ newer, ARRAY(&first_page, 1), ARRAY(NOWHERE, 1) }));
	fails(E2BIG, ioctl(granter, MITOSIS_GRANT, &(struct mitosis_grant){ newer, ARRAY(&all, 1), ARRAY(&key, 1) }));
}

/* Nothing changes a page once a store has it. */
static void bad_writes(void)
{
	struct mitosis_process self = { .pid = getpid() };
	char *mapped;

	fails(EBADF, write(newer, "x", 1));
	fails(ENODEV, mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, newer, 0));
	fails(EINVAL, mmap(NULL, PAGE, PROT_READ, MAP_SHARED, child, 0));
	fails(EINVAL, mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, child, MITOSIS_STORE_SIZE));
	must(!set_route(newer, (struct mitosis_route){ first_page, .source = -1 }));
	must((mapped = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, child, 0)) != MAP_FAILED);
	must(!ioctl(child, MITOSIS_BEGIN, &self));
	fails(EBUSY, ioctl(child, MITOSIS_BEGIN, &self));

	must(!*mapped && !madvise(mapped, PAGE, MADV_PAGEOUT));
	*mapped = *data = 1;
	must(!ioctl(newer, MITOSIS_SUPPLY, &(struct mitosis_supply){ first_page, (uintptr_t)data }));
	must(!posix_fadvise(newer, 0, 0, POSIX_FADV_DONTNEED) && !posix_fadvise(child, 0, 0, POSIX_FADV_DONTNEED));
	must(pread(newer, data, 1, 0) == 1 && !*data);
}

static void unprivileged(void)
{
	must(!chmod("/dev/mitosis", 0666) && !seteuid(65534));
	fails(EPERM, open("/dev/mitosis", O_RDONLY));
	fails(EPERM, ioctl(device, MITOSIS_NEW_STORE, 0));
	fails(EPERM, ioctl(store, MITOSIS_DROP, &first_page));
	fails(EPERM, ioctl(child, MITOSIS_WAKE));
	fails(EPERM, ioctl(granter, MITOSIS_AWAIT, 0));
	must(!seteuid(0) && !chmod("/dev/mitosis", 0600));

	must(!unshare(CLONE_NEWUSER)); /* Its capabilities count only there. */
	fails(EPERM, ioctl(device, MITOSIS_NEW_STORE, 0));
}

int main(int argc, char **argv)
{
	struct stat st;

	must((device = open("/dev/mitosis", O_RDONLY)) >= 0 && ioctl(device, MITOSIS_GET_VERSION) == MITOSIS_VERSION);
	must(!fstat(device, &st) && (st.st_mode & 0777) == 0600);
	must((store = ioctl(device, MITOSIS_NEW_STORE, 0)) >= 0 && (newer = ioctl(device, MITOSIS_NEW_STORE, 0)) >= 0);
	must((child = ioctl(newer, MITOSIS_NEW_CHILD, 0)) >= 0);
	shadow = cast_shadow(device);
	loop_back(device, argv[1], &granter, &reader);

	bad_arguments(argv[1]);
	bad_pointers();
	bad_routes();
	bad_grants();
	bad_writes();
	unprivileged();
}
