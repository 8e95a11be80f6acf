/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The interface of /dev/mitosis. Each object is a descriptor, and ends when the
 * last reference to it does. Every ioctl takes CAP_SYS_ADMIN.
 *
 *   child ──▶ store ──routes──▶ shadow, link, an older store, or the daemon
 *   grant ──▶ link, and the pages of a store
 *
 * Offsets and addresses are bytes, in whole pages. Padding must be zero.
 */
#ifndef MITOSIS_H
#define MITOSIS_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define MITOSIS_VERSION 1

/* No store has a page at or above this offset. */
#define MITOSIS_STORE_SIZE (1ULL << 62)
/* The most elements in any array. */
#define MITOSIS_MAX_COUNT (1U << 23)

struct mitosis_span {
	__u64 start, end;
};

struct mitosis_array {
	__u64 pointer, count;
};

/* The program takes these pages for a file's, so they outlast MADV_DONTNEED. */
#define MITOSIS_ROUTE_FILE 1

/* Where a store gets some of its pages. A page on no route is zeros. */
struct mitosis_route {
	struct mitosis_span pages;
	__u64 from;	/* their address or offset in the source */
	__s32 source;	/* a shadow, a link, this store or an older one; -1 for the daemon */
	__u32 key;	/* the remote key, on a link */
	__u64 flags;
};

struct mitosis_supply {
	struct mitosis_span pages;
	__u64 data;
};

struct mitosis_counters {
	__u64 faults;		/* that children have had answered */
	__u64 misses;		/* faults that had to wait for a page */
	__u64 rdma_reads, rdma_bytes;
	__u64 cached_bytes;
};

enum mitosis_event_kind {
	MITOSIS_WANT,	/* a fault waits for the daemon to supply these, and to WAKE it */
	MITOSIS_READ,	/* a child that records has read these */
	MITOSIS_WRITE,	/* or is about to write them */
};

/* What read(2) on a child gives. ENOMEM means that the child must be killed. */
struct mitosis_event {
	struct mitosis_span pages;
	__u64 kind;
};

/* Addresses of a process that stand for the store's pages, where not written. */
struct mitosis_piece {
	struct mitosis_span addresses;
	__u64 from;
	__u64 discarded; /* if set, only for those on a MITOSIS_ROUTE_FILE route */
};

struct mitosis_process {
	__u32 pid;
	__u32 write;
	struct mitosis_array array;
};

/* IPv4 addresses are mapped into IPv6. */
struct mitosis_endpoints {
	__u8 local[16], remote[16];
	__u8 token[16];	/* which the listener takes one connection for */
	__u16 port;	/* the listener's */
	__u16 padding[3];
};

/*
 * The peer finds the spans back to back at address. Each key opens as many pages
 * of that as MITOSIS_AWAIT has returned.
 */
struct mitosis_grant {
	__u64 store;
	struct mitosis_array spans;
	struct mitosis_array keys;	/* out: __u32 */
	__u64 address;			/* out */
};

#define MITOSIS_IOC 0xB9

/* On the device. All but the first return a descriptor. */
#define MITOSIS_GET_VERSION	_IO(MITOSIS_IOC, 0x40)
#define MITOSIS_NEW_STORE	_IO(MITOSIS_IOC, 0x41)
/* Holds the memory of the process with this pid, which the caller traces. */
#define MITOSIS_NEW_SHADOW	_IO(MITOSIS_IOC, 0x42)
/* Each begins a link. The first picks the port. */
#define MITOSIS_LISTEN		_IOWR(MITOSIS_IOC, 0x43, struct mitosis_endpoints)
#define MITOSIS_CONNECT		_IOW(MITOSIS_IOC, 0x44, struct mitosis_endpoints)

/* On a shadow whose process has exited. Unmaps spans of addresses, to let go of their files. */
#define MITOSIS_UNMAP		_IOW(MITOSIS_IOC, 0x46, struct mitosis_array)

/* On a store. It can be read where it has pages, and fails with ENODATA elsewhere. */
/* Replaces all routes. They are sorted, and don't overlap. */
#define MITOSIS_SET_ROUTES	_IOW(MITOSIS_IOC, 0x48, struct mitosis_array)
/* Gets spans by their routes, or fails with ENODATA. */
#define MITOSIS_FILL		_IOW(MITOSIS_IOC, 0x49, struct mitosis_array)
/* Adds pages. Those that it has stay as they are. */
#define MITOSIS_SUPPLY		_IOW(MITOSIS_IOC, 0x4a, struct mitosis_supply)
#define MITOSIS_DROP		_IOW(MITOSIS_IOC, 0x4b, struct mitosis_span)
#define MITOSIS_GET_COUNTERS	_IOR(MITOSIS_IOC, 0x4c, struct mitosis_counters)
/* Returns a child, which records as many pages as the argument says. */
#define MITOSIS_NEW_CHILD	_IO(MITOSIS_IOC, 0x4d)

/* On a child. Its processes map it, privately, at the store's offsets. */
#define MITOSIS_WAKE		_IO(MITOSIS_IOC, 0x50)
/* Faults in spans of addresses, for reading or writing, as far as they allow it. */
#define MITOSIS_POPULATE	_IOW(MITOSIS_IOC, 0x51, struct mitosis_process)
/* Fills the array with pieces, and returns how many there are in all. */
#define MITOSIS_GET_LAYOUT	_IOW(MITOSIS_IOC, 0x52, struct mitosis_process)
/* Comes once, after a process has mapped all. Until then its faults wait. */
#define MITOSIS_BEGIN		_IOW(MITOSIS_IOC, 0x53, struct mitosis_process)

/* On a link. Waits up to that many milliseconds for it to come up. */
#define MITOSIS_AWAIT		_IO(MITOSIS_IOC, 0x58)
/* Lets the peer read pages that are cached or in a shadow. To close it revokes that. */
#define MITOSIS_GRANT		_IOWR(MITOSIS_IOC, 0x59, struct mitosis_grant)

#endif
