/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_STORE_H
#define MITOSIS_STORE_H

#include <linux/fs.h>

#include "main.h"

struct store {
	struct file *file;		/* which owns it */
	struct mem_cgroup *memcg;	/* its maker's, which pays for its pages */
	u64 serial;			/* higher in a newer store */

	spinlock_t lock;		/* guards routes */
	struct routes *routes;

	atomic64_t faults, misses, rdma_reads, rdma_bytes;
};

int store_init(void);
void store_exit(void);

int store_new(void);
struct store *store_of(struct file *file);
struct file *store_open_as(struct store *store, const struct file_operations *fops);
int store_ignore_advice(struct file *file, loff_t offset, loff_t size, int advice);

struct folio *store_get(struct store *store, pgoff_t index);
struct folio *store_await(struct store *store, pgoff_t index);
bool store_has(struct store *store, pgoff_t index);
struct folio *store_claim(struct store *store, pgoff_t index);
void store_settle(struct folio *folio, bool filled);

#endif
