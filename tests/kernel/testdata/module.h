/* What the programs that call the module directly share. */
#include "../../integration/testdata/subject.h"

#include <arpa/inet.h>
#include <sys/ioctl.h>
#include <sys/ptrace.h>
#include <sys/stat.h>

#include "../../../kernel/mitosis.h"

#define ARRAY(elements, count) ((struct mitosis_array){ (uintptr_t)(elements), (count) })

static inline struct mitosis_endpoints endpoints(const char *ipv4)
{
	struct mitosis_endpoints ends = { .local = { [10] = 0xff, 0xff }, .token = "token" };

	must(inet_pton(AF_INET, ipv4, ends.local + 12) == 1);
	memcpy(ends.remote, ends.local, sizeof(ends.remote));
	return ends;
}

/* Makes a link from this machine to itself. */
static inline void loop_back(int device, const char *ipv4, int *granter, int *reader)
{
	struct mitosis_endpoints ends = endpoints(ipv4);

	must((*granter = ioctl(device, MITOSIS_LISTEN, &ends)) >= 0);
	must((*reader = ioctl(device, MITOSIS_CONNECT, &ends)) >= 0);
	must(ioctl(*reader, MITOSIS_AWAIT, 60000) > 0 && ioctl(*granter, MITOSIS_AWAIT, 60000) > 0);
}

/* Returns a shadow of this process. */
static inline int cast_shadow(int device)
{
	int shadow, pid = fork();

	if (!pid) {
		ptrace(PTRACE_TRACEME);
		raise(SIGSTOP);
	}
	must(waitpid(pid, NULL, 0) == pid && (shadow = ioctl(device, MITOSIS_NEW_SHADOW, pid)) >= 0);
	must(!kill(pid, SIGKILL) && waitpid(pid, NULL, 0) == pid);
	return shadow;
}

static inline int set_route(int store, struct mitosis_route route)
{
	return ioctl(store, MITOSIS_SET_ROUTES, &ARRAY(&route, 1));
}
