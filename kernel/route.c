// SPDX-License-Identifier: GPL-2.0
/* A store's table of where its pages come from. */

#include <linux/file.h>
#include <linux/slab.h>

#include "link.h"
#include "route.h"
#include "shadow.h"

/* Returns NULL if the store has never had routes. The other functions take that too. */
struct routes *routes_get(struct store *store)
{
	struct routes *routes;

	spin_lock(&store->lock);
	routes = store->routes;
	if (routes)
		refcount_inc(&routes->refs);
	spin_unlock(&store->lock);
	return routes;
}

void routes_put(struct routes *routes)
{
	size_t i;

	if (!routes || !refcount_dec_and_test(&routes->refs))
		return;
	for (i = 0; i < routes->count; i++) {
		if (routes->all[i].source && routes->all[i].source != routes->own)
			fput(routes->all[i].source);
	}
	kvfree(routes);
}

/* Returns the first route that has any of the pages. */
const struct route *routes_find(const struct routes *routes, struct run pages)
{
	size_t low = 0, high;

	if (!routes || pages.first >= pages.end)
		return NULL;
	for (high = routes->count; low < high;) {
		size_t middle = low + (high - low) / 2;

		if (routes->all[middle].pages.end <= pages.first)
			low = middle + 1;
		else
			high = middle;
	}
	return low < routes->count && routes->all[low].pages.first < pages.end ? &routes->all[low] : NULL;
}

static int kind_of(struct file *source, struct store *store)
{
	if (shadow_of(source))
		return FROM_SHADOW;
	if (link_of(source))
		return FROM_LINK;
	/* Stores that held each other would never be freed. */
	if (store_of(source) && store_of(source)->serial <= store->serial)
		return FROM_STORE;
	return -EINVAL;
}

static int append(struct routes *routes, const struct mitosis_route *given, struct store *store)
{
	struct route *route = &routes->all[routes->count];
	int kind = FROM_DAEMON;

	if (!run_from_span(&route->pages, given->pages) || given->flags & ~MITOSIS_ROUTE_FILE ||
	    !PAGE_ALIGNED(given->from) || given->from > MITOSIS_STORE_SIZE ||
	    (routes->count && route->pages.first < route[-1].pages.end))
		return -EINVAL;

	if (given->source != -1) {
		route->source = fget(given->source);
		if (!route->source)
			return -EBADF;
		kind = kind_of(route->source, store);
		if (kind < 0 || route->source == routes->own)
			fput(route->source);
		if (kind < 0)
			return kind;
	}
	route->kind = kind;
	route->from = given->from >> PAGE_SHIFT;
	route->key = given->key;
	route->of_file = given->flags & MITOSIS_ROUTE_FILE;
	routes->count++;
	return 0;
}

int routes_set(struct store *store, const void __user *arg)
{
	struct mitosis_route *given;
	struct mitosis_array array;
	struct routes *routes;
	int err = 0;

	if (copy_from_user(&array, arg, sizeof(array)))
		return -EFAULT;
	given = array_from_user(array, sizeof(*given));
	if (IS_ERR(given))
		return PTR_ERR(given);
	routes = kvzalloc(struct_size(routes, all, array.count), GFP_KERNEL_ACCOUNT);
	if (!routes) {
		kvfree(given);
		return -ENOMEM;
	}
	refcount_set(&routes->refs, 1);
	routes->own = store->file;

	while (routes->count < array.count && !err) {
		err = append(routes, &given[routes->count], store);
		cond_resched();
	}
	if (!err) {
		spin_lock(&store->lock);
		swap(store->routes, routes);
		spin_unlock(&store->lock);
	}
	routes_put(routes);
	kvfree(given);
	return err;
}
