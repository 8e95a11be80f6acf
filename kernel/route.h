/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_ROUTE_H
#define MITOSIS_ROUTE_H

#include <linux/refcount.h>

#include "store.h"

enum route_kind { FROM_DAEMON, FROM_SHADOW, FROM_LINK, FROM_STORE };

struct route {
	struct run pages;
	pgoff_t from;
	struct file *source;
	u32 key;
	u8 kind;
	bool of_file;
};

/* A table never changes. A store swaps it for another. */
struct routes {
	refcount_t refs;
	struct file *own; /* The store's, to which it holds no reference. */
	size_t count;
	struct route all[];
};

/* Returns where a route's source has one of its pages. */
static inline pgoff_t route_source_page(const struct route *route, pgoff_t index)
{
	return route->from + index - route->pages.first;
}

int routes_set(struct store *store, const void __user *arg);
struct routes *routes_get(struct store *store);
void routes_put(struct routes *routes);
const struct route *routes_find(const struct routes *routes, struct run pages);

#define for_each_route(route, routes, range)            \
	for (route = routes_find(routes, range); route; \
	     route = routes_find(routes, (struct run){ (route)->pages.end, (range).end }))

#endif
