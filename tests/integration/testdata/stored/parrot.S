/*
 * The parent of seed.b64. It answers each line with the first that it heard.
 * It has no libc, so that its seed is small and needs nothing of a CPU or a vDSO.
 */
#include <asm/unistd.h>

.macro io nr, fd, buffer, size
	mov	$\nr, %eax
	mov	$\fd, %edi
	lea	\buffer(%rip), %rsi
	mov	\size, %edx
	syscall
.endm

	.globl	_start
_start:
	io	__NR_read, 0, first, $64
	mov	%eax, %ebx
1:	io	__NR_write, 1, first, %ebx
	io	__NR_read, 0, later, $64
	test	%rax, %rax
	jg	1b
	mov	$__NR_exit_group, %eax
	xor	%edi, %edi
	syscall

	.lcomm	first, 64
	.lcomm	later, 64
