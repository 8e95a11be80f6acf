/* A function on Fn's http-stream contract. It tells who it is, and how it is confined. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int main(void)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int listener = socket(AF_UNIX, SOCK_STREAM, 0);
	unsigned int born;

	strcpy(address.sun_path, "/tmp/iofs/own");
	if (getrandom(&born, sizeof(born), 0) < 0 || bind(listener, (void *)&address, sizeof(address)) || listen(listener, 1) ||
	    symlink("own", getenv("FN_LISTENER") + strlen("unix:"))) {
		perror("listen");
		return 1;
	}
	for (;;) {
		int call = accept(listener, NULL, NULL);
		char request[4096];

		if (read(call, request, sizeof(request)) > 0)
			dprintf(call, "HTTP/1.0 200 OK\r\n\r\n{\"born\": %u, \"uid\": %d, \"seccomp\": %d, \"from\": \"%s\"}",
				born, getuid(), prctl(PR_GET_SECCOMP), getenv("FROM"));
		close(call);
	}
}
