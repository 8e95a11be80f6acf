// SPDX-License-Identifier: GPL-2.0
/*
 * A grant opens some pages of one store, for reading, to the peer of one link. It
 * holds each page until the key for it is dead.
 */

#include <linux/anon_inodes.h>
#include <linux/file.h>
#include <linux/module.h>
#include <linux/random.h>

#include "grant.h"
#include "route.h"
#include "shadow.h"

/* The pages behind one key. */
struct region {
	struct list_head in_grant;
	struct ib_mr *mr;
	bool mapped;
	unsigned int count;
	struct scatterlist *pages;
};

struct grant {
	struct file *link;
	/* The link's lock guards these. */
	struct list_head in_link, regions;
};

/* What is left to grant. */
struct cursor {
	struct store *store;
	struct routes *routes;
	struct run *run;
	unsigned long pages;
};

static void revoke_region(struct link *link, struct region *region)
{
	/* If the device won't give up a key, what lies behind it must never be used again. */
	if (region->mr && WARN_ON_ONCE(ib_dereg_mr(region->mr)))
		return;
	if (region->mapped)
		ib_dma_unmap_sg(link->pd->device, region->pages, region->count, DMA_TO_DEVICE);
	while (region->count)
		put_page(sg_page(&region->pages[--region->count]));
	kvfree(region->pages);
	kfree(region);
}

static void revoke(struct link *link, struct grant *grant)
{
	struct region *region, *next;

	list_for_each_entry_safe(region, next, &grant->regions, in_grant) {
		list_del(&region->in_grant);
		revoke_region(link, region);
		cond_resched();
	}
	list_del_init(&grant->in_link);
}

/* The caller holds the link's lock. */
void grant_revoke_all(struct link *link)
{
	while (!list_empty(&link->grants))
		revoke(link, list_first_entry(&link->grants, struct grant, in_link));
}

/* Takes references to the next few pages, and returns how many. */
static unsigned int take_pages(struct cursor *at, unsigned long most, struct page **pages)
{
	pgoff_t index = at->run->first;
	const struct route *route = routes_find(at->routes, (struct run){ index, index + 1 });
	struct folio *folio;

	if (route && route->kind == FROM_SHADOW)
		return shadow_get_pages(shadow_of(route->source), route_source_page(route, index),
					min(most, min(at->run->end, route->pages.end) - index), pages);
	folio = store_get(at->store, index);
	if (folio)
		pages[0] = folio_page(folio, 0);
	return !!folio;
}

static int gather(struct region *region, unsigned int size, struct cursor *at)
{
	while (region->count < size) {
		struct page *pages[BATCH_PAGES];
		unsigned int i, got = take_pages(at, min_t(unsigned int, size - region->count, BATCH_PAGES), pages);

		if (!got)
			return -ENODATA;
		for (i = 0; i < got; i++)
			sg_set_page(&region->pages[region->count++], pages[i], PAGE_SIZE, 0);
		at->pages -= got;
		at->run->first += got;
		at->run += at->run->first == at->run->end;
	}
	return 0;
}

static int open_region(struct link *link, struct region *region, u64 address)
{
	int parts = ib_dma_map_sg(link->pd->device, region->pages, region->count, DMA_TO_DEVICE);
	struct ib_mr *mr;

	if (!parts)
		return -ENOMEM;
	region->mapped = true;
	mr = ib_alloc_mr(link->pd, IB_MR_TYPE_MEM_REG, region->count);
	if (IS_ERR(mr))
		return PTR_ERR(mr);
	region->mr = mr;
	if (ib_map_mr_sg(mr, region->pages, parts, NULL, PAGE_SIZE) != parts)
		return -EIO;
	mr->iova = address;
	return link_register(link, mr);
}

static int open_all(struct link *link, struct grant *grant, struct cursor *at, const struct mitosis_grant *request)
{
	u32 __user *keys = u64_to_user_ptr(request->keys.pointer);
	u64 address = request->address;

	if (request->keys.count != DIV_ROUND_UP(at->pages, link->key_pages))
		return -EINVAL;
	while (at->pages) {
		unsigned int size = min_t(unsigned long, at->pages, link->key_pages);
		struct region *region = kzalloc(sizeof(*region), GFP_KERNEL_ACCOUNT);
		int err;

		if (!region)
			return -ENOMEM;
		list_add_tail(&region->in_grant, &grant->regions);
		region->pages = kvmalloc_array(size, sizeof(*region->pages), GFP_KERNEL_ACCOUNT);
		if (!region->pages)
			return -ENOMEM;
		sg_init_table(region->pages, size);
		err = gather(region, size, at) ?: open_region(link, region, address);
		if (err)
			return err;
		if (put_user(region->mr->rkey, keys++))
			return -EFAULT;
		address += (u64)size << PAGE_SHIFT;
		cond_resched();
	}
	return 0;
}

static int open_grant(struct grant *grant, struct store *store, const struct mitosis_grant *request)
{
	struct run *runs = runs_from_user(request->spans);
	struct cursor at = { .store = store, .run = runs };
	struct link *link = link_of(grant->link);
	int err = 0;
	size_t i;

	if (IS_ERR(runs))
		return PTR_ERR(runs);
	for (i = 0; i < request->spans.count && !err; i++) {
		at.pages += runs[i].end - runs[i].first;
		if (at.pages > totalram_pages())
			err = -E2BIG;
	}
	err = err ?: mutex_lock_killable(&link->lock);
	if (!err) {
		at.routes = routes_get(store);
		list_add(&grant->in_link, &link->grants);
		err = READ_ONCE(link->state) ?: open_all(link, grant, &at, request);
		mutex_unlock(&link->lock);
		routes_put(at.routes);
	}
	kvfree(runs);
	return err;
}

static void grant_free(struct grant *grant)
{
	struct link *link = link_of(grant->link);

	mutex_lock(&link->lock);
	revoke(link, grant);
	mutex_unlock(&link->lock);
	fput(grant->link);
	kfree(grant);
}

static int grant_release(struct inode *inode, struct file *file)
{
	grant_free(file->private_data);
	return 0;
}

static const struct file_operations grant_fops = {
	.owner = THIS_MODULE,
	.release = grant_release,
};

int grant_new(struct file *link_file, void __user *arg)
{
	struct mitosis_grant request;
	struct grant *grant;
	struct file *store;
	int ret;

	if (copy_from_user(&request, arg, sizeof(request)))
		return -EFAULT;
	grant = kzalloc(sizeof(*grant), GFP_KERNEL_ACCOUNT);
	if (!grant)
		return -ENOMEM;
	grant->link = get_file(link_file);
	INIT_LIST_HEAD(&grant->in_link);
	INIT_LIST_HEAD(&grant->regions);

	/*
	 * Devices use keys again. A random address keeps a reader that missed the
	 * end of one grant from getting the pages of the next.
	 */
	request.address = get_random_u64() & (MITOSIS_STORE_SIZE / 2 - 1) & PAGE_MASK;

	store = request.store <= INT_MAX ? fget(request.store) : NULL;
	ret = store && store_of(store) ? open_grant(grant, store_of(store), &request) : -EBADF;
	if (store)
		fput(store);
	if (!ret && copy_to_user(arg, &request, sizeof(request)))
		ret = -EFAULT;
	ret = ret ?: anon_inode_getfd("mitosis-grant", &grant_fops, grant, O_RDONLY | O_CLOEXEC);
	if (ret < 0)
		grant_free(grant);
	return ret;
}
