/*
 * ipc [shm]: System V objects and POSIX message queues, in two processes. "check"
 * answers "ok" if all are as they were made, and "use" changes them all. With
 * shm, there is only attached shared memory.
 */
#include "subject.h"

#include <mqueue.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/stat.h>

static int first, removed, idle, set, queue, orders[2], all;
static char *whole, *readonly, *holed;
static mqd_t named, unlinked;
static pid_t worker;

static void change(int number, int by, int flags)
{
	must(!semop(set, &(struct sembuf){ number, by, flags | IPC_NOWAIT }, 1));
}

static void make(void)
{
	/* The first has the id 0. */
	must((first = shmget(0x1234, 3 * PAGE - 100, IPC_CREAT | 0640)) >= 0);
	must(!shmctl(shmget(IPC_PRIVATE, 1, 0600), IPC_RMID, NULL));
	must((removed = shmget(0x99, 1 << 30, IPC_CREAT | SHM_NORESERVE | 0600)) >= 0);
	must((whole = shmat(first, NULL, 0)) != (void *)-1 && (readonly = shmat(first, NULL, SHM_RDONLY)) != (void *)-1);
	must((holed = shmat(removed, NULL, 0)) != (void *)-1 && !shmctl(removed, IPC_RMID, NULL));
	fill(whole, 1, 0, 3);
	fill(holed, 2, 1000, 2);
	must(!munmap(holed, PAGE) && !mprotect(holed + 1001 * PAGE, PAGE, PROT_READ));
	if (!all)
		return;

	struct shmid_ds owner = { .shm_perm = { .uid = 7, .gid = 8, .mode = 0604 } };
	char *p;

	must((idle = shmget(0x77, PAGE, IPC_CREAT | 0600)) >= 0 && (p = shmat(idle, NULL, 0)) != (void *)-1);
	fill(p, 3, 0, 1);
	must(!shmdt(p) && !shmctl(idle, IPC_SET, &owner));

	must(!semctl(semget(IPC_PRIVATE, 1, 0600), 0, IPC_RMID) && (set = semget(0x55, 4, IPC_CREAT | 0660)) > 0);
	must(!semctl(set, 0, SETALL, (unsigned short[]){ 5, 0, 32767, 9 }));

	struct msqid_ds limits;
	struct mq_attr attr = { .mq_maxmsg = 4, .mq_msgsize = 16 };

	must((queue = msgget(0x44, IPC_CREAT | 0600)) >= 0);
	for (long type = 3; type > 0; type--)
		must(!msgsnd(queue, (long[]){ type, type * 11 }, type == 2 ? 0 : 8, 0));
	must(!msgctl(queue, IPC_STAT, &limits) && (limits.msg_qbytes = 10) && !msgctl(queue, IPC_SET, &limits));

	must((named = mq_open("/named", O_CREAT | O_RDWR | O_NONBLOCK, 0640, &attr)) >= 0);
	must((unlinked = mq_open("/gone", O_CREAT | O_RDWR, 0600, &attr)) >= 0 && !mq_unlink("/gone"));
	must(!mq_send(named, "low", 3, 1) && !mq_send(named, "high", 4, 9) && !mq_send(named, "", 0, 1) && !mq_send(unlinked, "x", 1, 0));
}

static void work(int ready)
{
	char order;

	if (all) {
		change(0, -3, SEM_UNDO);
		change(1, 20000, SEM_UNDO);
		change(2, -1, SEM_UNDO);
	}
	must(write(ready, "", 1) == 1 && read(orders[0], &order, 1) == 1);
	fill(whole, 4, 0, 3);
	must(!all || !mq_send(unlinked, "y", 1, 0));
	exit(0);
}

static void check(void)
{
	struct shmid_ds s;

	must(shmget(0x1234, 0, 0) == first && !shmctl(first, IPC_STAT, &s));
	must(s.shm_segsz == 3 * PAGE - 100 && s.shm_perm.mode == 0640 && s.shm_nattch == 4);
	must(holds(whole, 1, 0, 3) && holds(readonly, 1, 0, 3) && mprotect(readonly, PAGE, PROT_WRITE) < 0);
	must(shmget(0x99, 0, 0) < 0 && !shmctl(removed, IPC_STAT, &s) && s.shm_perm.mode == (SHM_DEST | 0600) && s.shm_nattch == 6);
	must(holds(holed, 2, 1000, 2) && holds(holed, 0, 1, 1) && msync(holed, PAGE, MS_ASYNC) < 0);
	if (!all)
		return;

	unsigned short values[4];
	struct semid_ds sem;
	struct msqid_ds q;
	struct mq_attr attr;
	struct stat st;

	must(shmget(0x77, 0, 0) == idle && !shmctl(idle, IPC_STAT, &s) && !s.shm_nattch);
	must(s.shm_perm.uid == 7 && s.shm_perm.gid == 8 && s.shm_perm.cuid == getuid() && s.shm_perm.mode == 0604);
	must(semget(0x55, 0, 0) == set && !semctl(set, 0, IPC_STAT, &sem) && sem.sem_otime && sem.sem_perm.mode == 0660);
	must(!semctl(set, 0, GETALL, values) && !memcmp(values, (unsigned short[]){ 2, 20000, 32766, 9 }, sizeof(values)));
	must(msgget(0x44, 0) == queue && !msgctl(queue, IPC_STAT, &q) && q.msg_qnum == 3 && q.msg_qbytes == 10);
	must(!mq_getattr(named, &attr) && attr.mq_curmsgs == 3 && attr.mq_maxmsg == 4 && attr.mq_msgsize == 16 && attr.mq_flags == O_NONBLOCK);
	must(!stat("/dev/mqueue/named", &st) && (st.st_mode & 0777) == 0640 && st.st_uid == getuid());
	must(!fstat(unlinked, &st) && !st.st_nlink);
}

static void use(void)
{
	struct shmid_ds s;
	int status;

	must(write(orders[1], "", 1) == 1 && waitpid(worker, &status, 0) == worker && !status);
	must(holds(readonly, 4, 0, 3));
	must(!shmdt(holed));
	/* The daemon may hold the other's address space a moment past its exit, to sample it. */
	while (!shmctl(removed, IPC_STAT, &s))
		sched_yield();
	if (!all)
		return;

	unsigned short values[4];
	unsigned priority;
	long message[2];
	char text[16];

	must(holds(shmat(idle, NULL, 0), 3, 0, 1));
	must(!semctl(set, 0, GETALL, values) && !memcmp(values, (unsigned short[]){ 5, 0, 32767, 9 }, sizeof(values)));
	for (long type = 3; type > 0; type--)
		must(msgrcv(queue, message, 8, 0, IPC_NOWAIT) == (type == 2 ? 0 : 8) && message[0] == type && (type == 2 || message[1] == type * 11));
	must(mq_receive(named, text, 16, &priority) == 4 && priority == 9 && !memcmp(text, "high", 4));
	must(mq_receive(named, text, 16, &priority) == 3 && priority == 1 && !mq_receive(named, text, 16, NULL));
	must(mq_receive(unlinked, text, 16, NULL) == 1 && *text == 'x' && mq_receive(unlinked, text, 16, NULL) == 1 && *text == 'y');
}

int main(int argc, char **argv)
{
	int ready[2];
	char byte;

	all = argc == 1;
	make();
	must(!pipe(orders) && !pipe(ready) && (worker = fork()) >= 0);
	if (!worker)
		work(ready[1]);
	must(read(ready[0], &byte, 1) == 1);
	while (next_command()) {
		if (is("check"))
			check();
		else
			use();
		puts("ok");
	}
}
