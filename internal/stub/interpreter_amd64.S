/*
 * The interpreter: it reads programs from the control socket and makes their
 * system calls. It is data to runm, which wraps it in an ELF header.
 *
 * It uses no stack, since programs unmap it, and no absolute address.
 *
 *	%r12	the mailbox
 *	%rbx	the current step
 *	%rbp	the last result
 */
#include <asm/unistd.h>
#include "abi.h"

#define SIG_SETMASK	2
#define PROT_RX		5
#define MSG_WAITALL	0x100
#define FUTEX_WAIT_PRIVATE 128
#define FUTEX_WAKE_PRIVATE 129

.macro sys nr
	mov	$\nr, %eax
	syscall
.endm

.macro argument n, reg
	mov	STEP_ARGS + 8 * \n(%rbx), \reg
	testb	$1 << \n, STEP_FLAGS(%rbx)
	jz	1f
	mov	(\reg), \reg
1:
.endm

	.section .rodata
	.globl	runm_stub_code, runm_stub_size
	.hidden	runm_stub_code, runm_stub_size

runm_stub_code:
.Lstart:
	/* Signals wait until the last step gives each thread its own mask. */
	mov	$SIG_SETMASK, %edi
	lea	.Lall_signals(%rip), %rsi
	xor	%edx, %edx
	mov	$8, %r10d
	sys	__NR_rt_sigprocmask

	/*
	 * Move to the arena, which begins at the next page: PR_SET_MM_MAP won't
	 * replace an executable that is still mapped.
	 */
	lea	.Lstart(%rip), %rsi
	lea	STUB_PAGE(%rsi), %r13
	and	$-STUB_PAGE, %r13
	mov	%r13, %rdi
	mov	$.Lend - .Lstart, %ecx
	rep movsb
	mov	%r13, %rdi
	mov	$STUB_PAGE, %esi
	mov	$PROT_RX, %edx
	sys	__NR_mprotect

	lea	STUB_PAGE(%r13), %r12
	movq	$STUB_CONTROL_FD, BOX_CONTROL(%r12)
	lea	BOX_HEADER(%r12), %rax
	mov	%rax, BOX_IOVEC(%r12)
	movq	$16, BOX_IOVEC + 8(%r12)
	lea	BOX_IOVEC(%r12), %rax
	mov	%rax, BOX_MSGHDR + 16(%r12)
	movq	$1, BOX_MSGHDR + 24(%r12)
	lea	BOX_CMSG(%r12), %rax
	mov	%rax, BOX_MSGHDR + 32(%r12)
	add	$.Lreceive - .Lstart, %r13
	jmp	*%r13

.Lreceive:
	movq	$16 + 4 * STUB_MAX_FILES, BOX_MSGHDR + 40(%r12)
	mov	BOX_CONTROL(%r12), %rdi
	lea	BOX_MSGHDR(%r12), %rsi
	mov	$MSG_WAITALL, %edx
	sys	__NR_recvmsg
	cmp	$16, %rax
	jne	.Lexit

	/* A stop or a freeze can cut even a MSG_WAITALL short. */
	lea	BOX_PROGRAM(%r12), %rsi
	mov	BOX_HEADER(%r12), %rdx
1:	sys	__NR_read
	test	%rax, %rax
	jle	.Lexit
	add	%rax, %rsi
	sub	%rax, %rdx
	jnz	1b
	mov	BOX_HEADER + 8(%r12), %rbx
	xor	%ebp, %ebp

.Lstep:
	argument 0, %rdi
	argument 1, %rsi
	argument 2, %rdx
	argument 3, %r10
	argument 4, %r8
	argument 5, %r9
	mov	STEP_NR(%rbx), %eax
	cmp	$DO_END, %eax
	je	.Lend_of_program
	cmp	$DO_THREAD, %eax
	je	.Lthread
	cmp	$DO_BARRIER, %eax
	je	.Lbarrier
	cmp	$DO_SIGRETURN, %eax
	je	.Lsigreturn

	syscall
	mov	%rax, %rbp
	cmp	$-4095, %rax
	jae	.Lerror
	testb	$FLAG_WANT, STEP_FLAGS(%rbx)
	jz	1f
	cmp	STEP_WANT(%rbx), %rax
	jne	.Lfail
1:	mov	STEP_STORE(%rbx), %rcx
	jrcxz	.Lnext
	mov	%rax, (%rcx)
.Lnext:
	add	$STEP_SIZE, %rbx
	jmp	.Lstep

	/* A tolerated error passes over the steps that depend on this one. */
.Lerror:
	neg	%rax
	cmp	$64, %rax
	jb	1f
	xor	%eax, %eax
1:	bt	%rax, STEP_TOLERATE(%rbx)
	jnc	.Lfail
.Lskip:
	movzwl	STEP_SKIP(%rbx), %eax
	imul	$STEP_SIZE, %rax
	add	%rax, %rbx
	jmp	.Lnext

	/* The new thread runs the steps that follow; its maker passes over them. */
.Lthread:
	sys	__NR_clone3
	mov	%rax, %rbp
	test	%rax, %rax
	js	.Lfail
	jz	.Lnext
	jmp	.Lskip

	/* %rdi points at the number of threads still to arrive. */
.Lbarrier:
	xor	%r10d, %r10d
	lock decl (%rdi)
	jnz	1f
	mov	$FUTEX_WAKE_PRIVATE, %esi
	mov	$0x7fffffff, %edx
	sys	__NR_futex
1:	mov	(%rdi), %edx
	test	%edx, %edx
	jz	.Lnext
	mov	$FUTEX_WAIT_PRIVATE, %esi
	sys	__NR_futex
	jmp	1b

.Lsigreturn:
	mov	%rdi, %rsp
	sys	__NR_rt_sigreturn

.Lend_of_program:
	xor	%ebx, %ebx
.Lfail:
	mov	%rbx, BOX_REPORT(%r12)
	mov	%rbp, BOX_REPORT + 8(%r12)
	mov	BOX_CONTROL(%r12), %rdi
	lea	BOX_REPORT(%r12), %rsi
	mov	$16, %edx
	sys	__NR_write
	test	%rbx, %rbx
	jz	.Lreceive
.Lexit:
	mov	$255, %edi		/* as libcontainer's init does */
	sys	__NR_exit_group
	ud2

.Lall_signals:
	.quad	-1
.Lend:

	.balign	4
runm_stub_size:
	.long	.Lend - .Lstart

	.section .note.GNU-stack, "", @progbits
