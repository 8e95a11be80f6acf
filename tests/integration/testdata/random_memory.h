/* The steps of random.c on memory. A step may well fail or fault: that is its result. */
#include <setjmp.h>

#define ARENA ((char *)0x200000000000)
#define PAGES 512
#define RUN 40
#define HEAP_PAGES 64
#define CONSTANT_PAGES 48

/*
 * Whether neighbouring mappings merge is the kernel's choice, and mremap can
 * tell. So it is only given pages of one piece, which no step has split.
 */
static struct page {
	enum { NOTHING, ANONYMOUS, SHARED, PRIVATE_FILE } kind;
	long piece;
} pages[PAGES];

static char bss[HEAP_PAGES * PAGE] __attribute__((aligned(PAGE)));
static char *heap;
static __thread sigjmp_buf *probing;

static void on_fault(int number)
{
	if (probing)
		siglongjmp(*probing, number);
	signal(number, SIG_DFL);
}

/* Evaluates to the signal that the statement raises, or to 0. */
#define probe(statement) ({ \
	sigjmp_buf jump; \
	int raised = sigsetjmp(jump, 0); \
	if (!raised) { \
		probing = &jump; \
		asm volatile("" ::: "memory"); \
		statement; \
		asm volatile("" ::: "memory"); \
	} \
	probing = NULL; \
	raised; \
})

static void set_up_memory(void)
{
	struct sigaction action = { .sa_handler = on_fault, .sa_flags = SA_NODEFER };
	int fd = open("/tmp/constant", O_WRONLY | O_CREAT, 0600);

	must(!sigaction(SIGSEGV, &action, NULL) && !sigaction(SIGBUS, &action, NULL));
	fill(bss, 1, 0, HEAP_PAGES);
	must(write(fd, bss, CONSTANT_PAGES * PAGE) == CONSTANT_PAGES * PAGE && !close(fd));

	/* Let malloc take what little it needs of the heap, and have the rest. */
	must(heap = malloc(1));
	heap = sbrk(0);
	must((long)heap % PAGE == 0);
}

struct range {
	long first, count;
	char *at;
};

static struct range range_at(long first, long count)
{
	count = first + count > PAGES ? PAGES - first : count;
	note(" %ld+%ld", first, count);
	return (struct range){ first, count, ARENA + first * PAGE };
}

static struct range any_range(void)
{
	long first = below(PAGES);

	return range_at(first, 1 + below(RUN));
}

static struct range within_a_piece(void)
{
	long first = below(PAGES), count = 1, most = 1 + below(RUN);

	for (int i = 0; i < PAGES && !pages[first].kind; i++)
		first = (first + 1) % PAGES;
	while (count < most && first + count < PAGES && pages[first + count].piece == pages[first].piece)
		count++;
	return range_at(first, count);
}

static struct range range_anywhere(void)
{
	long place = below(8), first = below(HEAP_PAGES - 8);

	if (place > 1)
		return any_range();
	note(" %s %ld", place ? "heap" : "bss", first);
	return (struct range){ 0, 1 + below(8), (place ? heap : bss) + first * PAGE };
}

static void mark(struct range r, int kind)
{
	for (long i = r.first; i < r.first + r.count; i++)
		pages[i] = (struct page){ kind, kind ? world->step * PAGES : 0 };
}

static void split(struct range r)
{
	long old = 0, new = world->step * PAGES;

	for (long i = r.first; i < r.first + r.count; i++) {
		new += pages[i].piece != old;
		old = pages[i].piece;
		pages[i].piece = old ? new : 0;
	}
}

static void write_to(struct range r)
{
	long stride = 1 + below(3), words = ONE_OF(1, PAGE / 8), faults = 0;

	for (long i = 0; i < r.count; i += stride) {
		uint64_t *page = (uint64_t *)(r.at + i * PAGE);

		faults += probe(for (long j = 0; j < words; j++) page[j] = pattern(world->step, i * PAGE + j));
	}
	note(" faults %ld", faults);
}

static void map_over(int kind, int prot, int flags, int fd, long offset, long most)
{
	long first = below(PAGES);
	struct range r = range_at(first, 1 + below(most));

	/* Whether a failed MAP_FIXED unmaps depends on why it fails. */
	must(!munmap(r.at, r.count * PAGE));
	mark(r, NOTHING);
	note(" prot %d flags %#x fd %d at %ld", prot, flags, fd, offset);
	if (result(-(mmap(r.at, r.count * PAGE, prot, flags | MAP_FIXED, fd, offset * PAGE) == MAP_FAILED)))
		return;
	mark(r, kind);
	if (below(4))
		write_to(r);
}

static int any_protection(void)
{
	const int rw = PROT_READ | PROT_WRITE;

	return ONE_OF(PROT_NONE, PROT_READ, rw, rw, rw, rw);
}

static void do_map(void)
{
	int prot = any_protection();

	map_over(ANONYMOUS, prot, MAP_ANONYMOUS | MAP_PRIVATE | ONE_OF(0, MAP_NORESERVE, MAP_POPULATE), -1, 0, 2 * RUN);
}

static void do_map_shared(void)
{
	map_over(SHARED, any_protection(), MAP_ANONYMOUS | MAP_SHARED, -1, 0, RUN);
}

static void do_map_file(void)
{
	int prot = any_protection(), fd = file_fd();

	if (is_mappable(fd))
		map_over(SHARED, prot, MAP_SHARED, fd, below(FILE_PAGES / 2), FILE_PAGES);
}

/* Whether a private mapping sees later writes to its file is unspecified, so this file has none. */
static void do_map_private_file(void)
{
	int prot = any_protection(), fd = open("/tmp/constant", O_RDONLY);

	must(fd >= 0);
	map_over(PRIVATE_FILE, prot, MAP_PRIVATE, fd, below(CONSTANT_PAGES / 2), CONSTANT_PAGES / 2);
	must(!close(fd));
}

static void do_unmap(void)
{
	struct range r = any_range();

	result(munmap(r.at, r.count * PAGE));
	mark(r, NOTHING);
}

static void do_protect(void)
{
	struct range r = below(2) ? any_range() : within_a_piece();
	int prot = any_protection();

	note(" %d", prot);
	result(mprotect(r.at, r.count * PAGE, prot));
	split(r);
}

static void do_remap(void)
{
	int flags = ONE_OF(0, MREMAP_MAYMOVE | MREMAP_FIXED, MREMAP_MAYMOVE | MREMAP_FIXED, MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP);
	struct range from = within_a_piece(), to;
	int kind = pages[from.first].kind;
	long first = flags ? below(PAGES) : from.first;

	to = range_at(first, flags & MREMAP_DONTUNMAP ? from.count : 1 + below(kind == PRIVATE_FILE ? from.count : RUN));
	note(" %#x", flags);
	if (!kind || (kind == PRIVATE_FILE && flags & MREMAP_DONTUNMAP))
		return;
	if (result(-(mremap(from.at, from.count * PAGE, to.count * PAGE, flags, to.at) == MAP_FAILED)))
		return;
	if (!(flags & MREMAP_DONTUNMAP))
		mark(from, NOTHING);
	mark(to, kind);
}

static void do_advise(void)
{
	int advice = ONE_OF(MADV_DONTNEED, MADV_DONTNEED, MADV_DONTNEED, MADV_REMOVE, MADV_DONTFORK, MADV_DOFORK,
			    MADV_DONTDUMP, MADV_WILLNEED, MADV_COLD, MADV_POPULATE_READ, MADV_POPULATE_WRITE);
	struct range r = within_a_piece();
	int kind = pages[r.first].kind;

	note(" %d", advice);
	if ((advice == MADV_REMOVE && kind != SHARED) || (advice == MADV_DONTNEED && kind == PRIVATE_FILE))
		return;
	result(madvise(r.at, r.count * PAGE, advice));
	if (advice == MADV_DONTFORK || advice == MADV_DOFORK || advice == MADV_DONTDUMP)
		split(r);
}

/* As an allocator does: it takes no notice of a failure, and writes before it reads again. */
static void do_free(void)
{
	struct range r = within_a_piece();

	if (pages[r.first].kind != ANONYMOUS || probe(*r.at = 0))
		return;
	madvise(r.at, r.count * PAGE, MADV_FREE);
	fill(r.at, world->step, 0, r.count);
}

static void do_brk(void)
{
	long count = below(HEAP_PAGES);

	note(" %ld", count);
	result(brk(heap + count * PAGE));
}

static void do_store(void)
{
	write_to(range_anywhere());
}

/* Notes a letter for each page: its signal, a dot for zeros, or some of its hash. */
static void look_at(const char *at, long count)
{
	static const char zeros[PAGE];
	uint64_t page[PAGE / 8], sum = 0;

	note(" ");
	for (long i = 0; i < count; i++) {
		int raised = probe(memcpy(page, at + i * PAGE, PAGE));

		if (raised)
			note(raised == SIGBUS ? "B" : "-");
		else if (!memcmp(page, zeros, PAGE))
			note(".");
		else
			note("%c", 'a' + (int)((sum = hash(sum, page, PAGE), hash(0, page, 64)) % 26));
	}
	note(" %lx", sum);
}

static void do_load(void)
{
	struct range r = range_anywhere();

	look_at(r.at, r.count);
}

/* The kernel itself touches the page. */
static void do_transfer(void)
{
	int fd = file_fd(), out = below(2);
	char *page = range_anywhere().at;
	long offset = below(FILE_PAGES) * PAGE;

	note(" %s %d at %ld", out ? "to" : "from", fd, offset);
	if (is_file(fd))
		result(out ? pwrite(fd, page, PAGE, offset) : pread(fd, page, PAGE, offset));
}

static void survey_memory(void)
{
	for (long first = 0; first < PAGES; first += 64) {
		note("\npages from %ld", first);
		look_at(ARENA + first * PAGE, 64);
	}
	note("\nheap");
	look_at(heap, HEAP_PAGES);
	note("\nbss");
	look_at(bss, HEAP_PAGES);
}
