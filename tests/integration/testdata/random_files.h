/* The steps of random.c on descriptors. None of them blocks. */
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/timerfd.h>

#define FIRST_FD 20
#define FDS 16
#define FILE_PAGES 24

/* How much fits into a pipe or a socket depends on how it was written, so stay clear of that. */
#define MESSAGE 200
#define BACKLOG 4000

static int any_fd(void)
{
	return FIRST_FD + below(FDS);
}

/* Its files are executable, which tells them from an eventfd on any kernel. */
static int is_file(int fd)
{
	struct stat st;

	return !fstat(fd, &st) && S_ISREG(st.st_mode) && st.st_mode & 0100;
}

/*
 * What a mapping writes past the end of a file may stay or go. So the files that
 * may be mapped are kept at whole pages, and their mode says so.
 */
static int is_mappable(int fd)
{
	struct stat st;

	return is_file(fd) && !fstat(fd, &st) && st.st_mode & 0010;
}

static long size_for(int fd, long size)
{
	return is_mappable(fd) ? (size + PAGE - 1) / PAGE * PAGE : size;
}

static void round_off(int fd, long written)
{
	struct stat st;

	if (written > 0 && is_mappable(fd) && !fstat(fd, &st) && st.st_size % PAGE)
		must(!ftruncate(fd, size_for(fd, st.st_size)));
}

static int any_mode(void)
{
	return ONE_OF(0700, 0710, 0710);
}

/* Prefers a file. */
static int file_fd(void)
{
	int fd = any_fd();

	for (int i = 0; i < FDS && !is_file(fd); i++)
		fd = FIRST_FD + (fd - FIRST_FD + 1) % FDS;
	return fd;
}

static char *any_path(char *path)
{
	sprintf(path, "%s/%ld", below(2) ? "/tmp" : "/dev/shm", below(3));
	note(" %s", path);
	return path;
}

/* Moves a new descriptor to any place, over what was there. */
static void keep(int fd)
{
	if (fd < 0) {
		result(fd);
		return;
	}
	result(dup3(fd, any_fd(), ONE_OF(0, O_CLOEXEC)));
	must(!close(fd));
}

static int ready(int fd, int events)
{
	struct pollfd p = { fd, events };

	must(poll(&p, 1, 0) >= 0);
	note(" polls %#x", p.revents);
	return p.revents;
}

static void do_open(void)
{
	int flags = ONE_OF(O_RDONLY, O_WRONLY, O_RDWR, O_RDWR, O_RDWR, O_RDWR | O_APPEND, O_RDWR | O_TRUNC);
	char path[32];

	note(" %#o", flags);
	any_path(path);
	keep(open(path, flags | O_CREAT, any_mode()));
}

static void do_unlink(void)
{
	char path[32];

	result(unlink(any_path(path)));
}

static void do_rename(void)
{
	char from[32], to[32];

	any_path(from);
	result(rename(from, any_path(to)));
}

static void do_tmpfile(void)
{
	keep(open("/tmp", O_TMPFILE | O_RDWR, any_mode()));
}

static void do_memfd(void)
{
	int fd = memfd_create("random", ONE_OF(0, MFD_ALLOW_SEALING));

	must(!fchmod(fd, any_mode()) && !ftruncate(fd, size_for(fd, below(FILE_PAGES * PAGE))));
	keep(fd);
}

static void do_seal(void)
{
	int fd = file_fd(), seal = ONE_OF(F_SEAL_SEAL, F_SEAL_SHRINK, F_SEAL_GROW, F_SEAL_WRITE);

	note(" %d %#x", fd, seal);
	result(fcntl(fd, F_ADD_SEALS, seal));
}

static void do_pipe(void)
{
	int ends[2];

	must(!pipe(ends));
	keep(ends[0]);
	keep(ends[1]);
}

static void do_fifo(void)
{
	int flags = ONE_OF(O_RDONLY, O_WRONLY, O_RDWR);

	note(" %#o", flags);
	keep(open("/tmp/fifo", flags | O_NONBLOCK));
}

static void do_socketpair(void)
{
	int ends[2], type = ONE_OF(SOCK_STREAM, SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET);

	note(" %d", type);
	must(!socketpair(AF_UNIX, type, 0, ends));
	/* Else it could come to have messages behind an error, which is refused. */
	must(type != SOCK_SEQPACKET || !shutdown(ends[0], SHUT_WR));
	keep(ends[0]);
	keep(ends[1]);
}

static void do_shutdown(void)
{
	int fd = any_fd(), how = below(3);

	note(" %d %d", fd, how);
	result(shutdown(fd, how));
}

static void do_eventfd(void)
{
	int count = below(3);

	keep(eventfd(count, ONE_OF(0, EFD_SEMAPHORE)));
}

static void do_timerfd(void)
{
	int fd = timerfd_create(ONE_OF(CLOCK_MONOTONIC, CLOCK_REALTIME), 0);
	struct itimerspec far = { .it_interval = { 1 + below(99) }, .it_value = { 100000 } };

	must(!timerfd_settime(fd, 0, &far, NULL));
	keep(fd);
}

static void do_signalfd(void)
{
	sigset_t one;

	sigemptyset(&one);
	sigaddset(&one, SIGRTMIN + below(2));
	keep(signalfd(-1, &one, 0));
}

static void do_dup(void)
{
	int fd = any_fd();

	note(" %d", fd);
	keep(dup(fd));
}

static void do_close(void)
{
	int fd = any_fd();

	note(" %d", fd);
	result(close(fd));
}

static void do_write(void)
{
	int fd = any_fd(), size = 8 + below(MESSAGE - 8), unread = 0;
	uint64_t data[MESSAGE / 8] = { 1 + below(5) };

	for (int i = 1; i < LENGTH(data); i++)
		data[i] = mix(world->step + i);
	note(" %d %d", fd, size);
	if (!is_file(fd))
		ioctl(fd, FIONREAD, &unread);
	if (unread < BACKLOG && ready(fd, POLLOUT))
		round_off(fd, result(write(fd, data, size)));
}

static void read_some(int fd, long size)
{
	union {
		char bytes[MESSAGE];
		struct signalfd_siginfo signal;
	} data;
	char path[32], target[32] = "";

	if (!ready(fd, POLLIN | POLLRDHUP) || (size = result(read(fd, &data, size))) <= 0)
		return;
	sprintf(path, "/proc/self/fd/%d", fd);
	must(readlink(path, target, sizeof(target) - 1) > 0);
	if (strstr(target, "signalfd"))
		data.signal.ssi_pid = 0; /* A prepare uses up some pids. */
	note(" %lx", hash(0, &data, size));
}

static void do_read(void)
{
	int fd = any_fd(), size = 1 + below(MESSAGE);

	note(" %d %d", fd, size);
	read_some(fd, size);
}

static void do_seek(void)
{
	int fd = file_fd();

	note(" %d", fd);
	result(lseek(fd, below(FILE_PAGES * PAGE), SEEK_SET));
}

static void do_truncate(void)
{
	int fd = file_fd();
	long size = size_for(fd, below(FILE_PAGES * PAGE));

	note(" %d %ld", fd, size);
	result(ftruncate(fd, size));
}

static void do_setfl(void)
{
	int fd = any_fd(), flags = ONE_OF(0, O_NONBLOCK, O_APPEND);

	note(" %d %#o", fd, flags);
	result(fcntl(fd, F_SETFL, flags));
}

static void do_lock(void)
{
	int fd = file_fd(), how = ONE_OF(F_SETLK, F_OFD_SETLK, 0);
	struct flock lock = { .l_type = ONE_OF(F_RDLCK, F_WRLCK, F_UNLCK) };

	lock.l_start = below(9);
	lock.l_len = below(4);
	note(" %d by %d type %d %ld+%ld", fd, how, lock.l_type, lock.l_start, lock.l_len);
	if (!is_file(fd))
		return;
	if (how)
		result(fcntl(fd, how, &lock));
	else
		result(flock(fd, LOCK_NB | (lock.l_type == F_RDLCK ? LOCK_SH : lock.l_type == F_WRLCK ? LOCK_EX : LOCK_UN)));
}

static void describe(int fd)
{
	struct itimerspec timer;
	struct stat st;
	int unread;

	note(" %d", fd);
	if (result(fstat(fd, &st)))
		return;
	note(" mode %o flags %#o %d", st.st_mode, fcntl(fd, F_GETFL) & (O_ACCMODE | O_APPEND | O_NONBLOCK), fcntl(fd, F_GETFD));
	ready(fd, POLLIN | POLLOUT | POLLRDHUP);
	if (is_file(fd))
		note(" size %ld links %ld at %ld seals %d", st.st_size, st.st_nlink, lseek(fd, 0, SEEK_CUR), fcntl(fd, F_GET_SEALS));
	else if (!timerfd_gettime(fd, &timer))
		note(" every %ld armed %d", timer.it_interval.tv_sec, timer.it_value.tv_sec > 0);
	else if ((fcntl(fd, F_GETFL) & O_ACCMODE) != O_WRONLY && !ioctl(fd, FIONREAD, &unread))
		note(" unread %d", unread);
}

static void do_describe(void)
{
	describe(any_fd());
}

static void note_contents(int fd)
{
	char data[PAGE];
	uint64_t sum = 0;

	for (long at = 0, size; (size = pread(fd, data, PAGE, at)) > 0; at += size)
		sum = hash(sum, data, size);
	note(" holds %lx", sum);
}

static void survey_files(void)
{
	for (int fd = FIRST_FD; fd < FIRST_FD + FDS; fd++) {
		note("\nfd");
		describe(fd);
		if (is_file(fd))
			note_contents(fd);
		else
			read_some(fd, MESSAGE);
	}
}
