// The only program in the tests' images.
//
//	web serve      an HTTP server on port 80, which logs each path to stdout
//	web pause      a pod's sandbox
//	web cat FILE   prints a file, or exits with 3
//	web tty        says whether its stdout is a terminal
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum { NO_FILE = 3, TERMINATED = 42 };

static char word[256] = "nothing";
static char reply[4096]; // from the fork socket

static void terminate(int signal) { _exit(TERMINATED); }

static const char *terminal(void) { return isatty(STDOUT_FILENO) ? "a terminal" : "no terminal"; }

static void remember(const char *what)
{
	snprintf(word, sizeof(word), "%s", what);
	FILE *file = fopen("/data/word", "w");
	if (!file || fputs(word, file) < 0 || fclose(file))
		err(1, "/data/word");
}

static void prepare(void)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	int conn = socket(AF_UNIX, SOCK_STREAM, 0);

	snprintf(address.sun_path, sizeof(address.sun_path), "%s", getenv("RUNM_FORK_SOCKET") ?: "");
	if (!*address.sun_path || connect(conn, (struct sockaddr *)&address, sizeof(address)))
		err(1, "the fork socket");
	dprintf(conn, "{\"op\":\"prepare\"}\n");
	FILE *lines = fdopen(conn, "r");
	if (!fgets(reply, sizeof(reply), lines))
		err(1, "no reply on the fork socket");
	fclose(lines);
}

// hog touches far more memory than the tests allow it.
static void hog(void)
{
	for (int i = 0; i < 1024; i++) {
		volatile char *block = malloc(1 << 20);
		for (int at = 0; at < 1 << 20; at += 4096)
			block[at] = 1;
	}
}

static const char *answer(const char *path)
{
	static char text[256];

	if (sscanf(path, "/remember/%255s", text) == 1)
		remember(text);
	else if (!strcmp(path, "/prepare"))
		prepare();
	else if (!strcmp(path, "/reply"))
		return reply;
	else if (!strcmp(path, "/tty"))
		return terminal();
	else if (!strcmp(path, "/hog"))
		hog();
	return word;
}

static void respond(int conn)
{
	char request[4096] = "", path[256];

	if (read(conn, request, sizeof(request) - 1) > 0 && sscanf(request, "GET %255s", path) == 1) {
		dprintf(STDOUT_FILENO, "GET %s\n", path);
		dprintf(conn, "HTTP/1.0 200 OK\r\n\r\n%s", answer(path));
	}
	// The client sees the end only once the descriptor is gone, so a prepare
	// that follows a request finds no connection.
	close(conn);
}

static int serve(void)
{
	struct sockaddr_in any = {.sin_family = AF_INET, .sin_port = htons(80)};
	struct epoll_event event = {.events = EPOLLIN};
	int listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), epoll = epoll_create1(0), on = 1;

	if (setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) ||
	    bind(listener, (struct sockaddr *)&any, sizeof(any)) || listen(listener, 16) ||
	    epoll_ctl(epoll, EPOLL_CTL_ADD, listener, &event))
		err(1, "listen");
	dprintf(STDOUT_FILENO, "started cold\n");
	for (;;) {
		if (epoll_wait(epoll, &event, 1, -1) < 0 && errno != EINTR)
			err(1, "epoll_wait");
		int conn = accept(listener, NULL, NULL);
		if (conn >= 0)
			respond(conn);
	}
}

static int cat(const char *path)
{
	FILE *file = fopen(path, "r");
	if (!file)
		err(NO_FILE, "%s", path);
	for (int c; (c = getc(file)) != EOF;)
		putchar(c);
	return 0;
}

int main(int argc, char **argv)
{
	signal(SIGTERM, terminate);
	signal(SIGPIPE, SIG_IGN);
	if (argc == 2 && !strcmp(argv[1], "serve"))
		return serve();
	if (argc == 2 && !strcmp(argv[1], "pause"))
		return pause();
	if (argc == 2 && !strcmp(argv[1], "tty"))
		return puts(terminal()) < 0;
	if (argc == 3 && !strcmp(argv[1], "cat"))
		return cat(argv[2]);
	errx(2, "usage: web serve|pause|tty|cat FILE");
}
