#!/usr/bin/env bash
# Usage: complete.bash FILE LINE...
# Loads the completion in FILE, and prints a line of what it offers for each LINE.
# shellcheck source=/dev/null
source "$1"
read -r _ _ function _ < <(complete -p runm)
for line in "${@:2}"; do
	# Readline makes a word of "=".
	read -ra COMP_WORDS <<<"${line//=/ = }"
	[[ $line == *' ' ]] && COMP_WORDS+=('')
	COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
	"$function" runm "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
	echo "${COMPREPLY[*]}"
done
