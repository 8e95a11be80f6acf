/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_FILL_H
#define MITOSIS_FILL_H

#include "store.h"

#define BATCH_PAGES 16

/* Claimed folios that lie back to back in a source, which one read fills. */
struct batch {
	struct store *store;
	pgoff_t from;
	unsigned int count;
	struct folio *folios[BATCH_PAGES];
};

void batch_settle(struct batch *batch, unsigned int filled);

void fill_start(struct store *store, struct run pages);
unsigned long fill_finish(struct store *store, struct run pages);
int fill_spans(struct store *store, const void __user *arg);

#endif
