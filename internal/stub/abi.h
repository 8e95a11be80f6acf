/*
 * What the interpreter and the Go code that writes its programs agree on.
 *
 * The stub lives in one arena: a page of code, then the mailbox, then the
 * program being run.
 */
#ifndef RUNM_STUB_ABI_H
#define RUNM_STUB_ABI_H

#define STUB_PAGE	4096
#define STUB_CONTROL_FD	3
#define STUB_MAX_FILES	32

/* The mailbox, as offsets from its start. */
#define BOX_CONTROL	0	/* the control socket's descriptor */
#define BOX_HEADER	8	/* from the driver: program length, first step */
#define BOX_REPORT	24	/* to the driver: failed step or 0, result */
#define BOX_IOVEC	40
#define BOX_MSGHDR	56
#define BOX_CMSG	112
#define BOX_FILES	128	/* the descriptors inside that cmsg */
#define BOX_PROGRAM	512

/* A step. */
#define STEP_NR		0	/* u32: a system call, or one of DO_* */
#define STEP_FLAGS	4	/* u16: bit n loads argument n from memory */
#define STEP_SKIP	6	/* u16: steps to pass over; see the interpreter */
#define STEP_ARGS	8
#define STEP_WANT	56	/* with FLAG_WANT, the only good result */
#define STEP_STORE	64	/* where the result goes, or 0 */
#define STEP_TOLERATE	72	/* bit n: errno n is no failure; bit 0: any above 63 */
#define STEP_SIZE	80

#define FLAG_WANT	64

#define DO_END		0x10000
#define DO_THREAD	0x10001
#define DO_BARRIER	0x10002
#define DO_SIGRETURN	0x10003

#endif
