// SPDX-License-Identifier: GPL-2.0
/*
 * Brings pages into a store by their routes. Nothing here reports why a page did
 * not come: the daemon is asked for it next, and that knows what to say.
 */

#include <linux/pagemap.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "fill.h"
#include "link.h"
#include "route.h"
#include "shadow.h"

/* Gives up the claims. The first few folios have been filled. */
void batch_settle(struct batch *batch, unsigned int filled)
{
	unsigned int i;

	for (i = 0; i < batch->count; i++)
		store_settle(batch->folios[i], i < filled);
}

/* Reads those of the pages that nobody else has claimed, from a shadow or a link. */
static void start_reads(struct store *store, const struct route *route, struct run pages)
{
	struct link *link = link_of(route->source);
	unsigned int most = link ? link_batch_pages(link) : BATCH_PAGES;

	while (most && pages.first < pages.end && !fatal_signal_pending(current)) {
		struct batch batch = { .store = store, .from = route_source_page(route, pages.first) };

		while (batch.count < most && pages.first < pages.end) {
			struct folio *folio = store_claim(store, pages.first++);

			if (IS_ERR(folio))
				break;
			batch.folios[batch.count++] = folio;
		}
		if (batch.count && link)
			link_read(link, &batch, route->key);
		else if (batch.count)
			shadow_read(shadow_of(route->source), &batch);
		cond_resched();
	}
}

/* A store has its own pages from a shadow or a link, so one hop is all there is. */
static void start(struct store *store, struct run pages, bool hop)
{
	struct routes *routes = routes_get(store);
	const struct route *route;

	for_each_route(route, routes, pages) {
		struct run part = run_clip(route->pages, pages);
		struct run there = { route_source_page(route, part.first), route_source_page(route, part.end) };

		if (route->kind == FROM_SHADOW || route->kind == FROM_LINK)
			start_reads(store, route, part);
		else if (route->kind == FROM_STORE && hop)
			start(store_of(route->source), there, false);
	}
	routes_put(routes);
}

/* Starts the reads for whichever of the pages are on a route. */
void fill_start(struct store *store, struct run pages)
{
	start(store, pages, true);
}

static void inherit(struct store *store, const struct route *route, pgoff_t index)
{
	struct folio *original = store_await(store_of(route->source), route_source_page(route, index));
	struct folio *copy;

	if (!original)
		return;
	copy = store_claim(store, index);
	if (!IS_ERR(copy)) {
		copy_page(folio_address(copy), folio_address(original));
		store_settle(copy, true);
	}
	folio_put(original);
}

/* Waits for what fill_start() began, and returns how many of the pages have come. */
unsigned long fill_finish(struct store *store, struct run pages)
{
	struct routes *routes = routes_get(store);
	const struct route *route;
	unsigned long present = 0;

	for_each_route(route, routes, pages) {
		struct run part = run_clip(route->pages, pages);

		for (; part.first < part.end && !fatal_signal_pending(current); part.first++) {
			struct folio *folio;

			if (route->kind == FROM_STORE)
				inherit(store, route, part.first);
			folio = store_await(store, part.first);
			if (folio) {
				folio_put(folio);
				present++;
			}
			cond_resched();
		}
	}
	routes_put(routes);
	return present;
}

int fill_spans(struct store *store, const void __user *arg)
{
	struct mitosis_array array;
	struct run *runs;
	int err = 0;
	size_t i;

	if (copy_from_user(&array, arg, sizeof(array)))
		return -EFAULT;
	runs = runs_from_user(array);
	if (IS_ERR(runs))
		return PTR_ERR(runs);

	for (i = 0; i < array.count; i++)
		fill_start(store, runs[i]);
	for (i = 0; i < array.count; i++) {
		if (fill_finish(store, runs[i]) != runs[i].end - runs[i].first)
			err = -ENODATA;
	}
	kvfree(runs);
	return err;
}
