# Usage: zsh -f complete.zsh FILE LINE...
# Loads the completion in FILE, and prints a line of what it offers for each LINE.
# Completion needs the line editor, so this sources itself on a terminal.

if [[ ! -o interactive ]]; then
	zmodload zsh/zpty
	export OFFERS=$(mktemp) SCRIPT=$0 FILE=$1 TYPED=${(F)@[2,-1]}
	zpty shell 'TERM=xterm zsh -f -i'
	zpty -w shell 'source $SCRIPT'
	while zpty -r shell _; do :; done
	cat $OFFERS
	exit
fi

fpath=(${FILE:h} $fpath)
autoload -U compinit && compinit -u -D
insert-all() { compstate[insert]=all compstate[list]= }

zle-line-init() {
	local typed
	for typed in "${(@f)TYPED}"; do
		BUFFER=$typed CURSOR=$#typed comppostfuncs=(insert-all)
		zle complete-word
		print -r -- ${${BUFFER#${typed%[ =]*}?}} >>$OFFERS
	done
	kill -KILL $$
}
zle -N zle-line-init
