# Prints a table of the TAP results under the directories runc and runm, for the
# given modes and files, and fails if runm falls short of runc in any test.

# load notes the outcome of each test in one file, and returns how many it has.
# A test that was planned and never reported has failed.
function load(runtime, dir, mode, file,    path, line, word, planned, n) {
	path = dir "/" mode "/" file ".tap"
	while ((getline line < path) > 0) {
		if (line ~ /^1\.\.[0-9]+$/) {
			planned = substr(line, 4) + 0
		} else if (line ~ /^(not )?ok [0-9]+ /) {
			word = line ~ /^not/ ? "failed" : line ~ / # skip/ ? "skipped" : "passed"
			sub(/^(not )?ok /, "", line)
			n = line + 0
			outcome[runtime, mode, file, n] = word
			sub(/^[0-9]+ /, "", line)
			sub(/ # skip.*/, "", line)
			title[file, n] = line
		}
	}
	close(path)
	for (n = 1; n <= planned; n++) {
		if (!((runtime, mode, file, n) in outcome))
			outcome[runtime, mode, file, n] = "failed"
		count[runtime, mode, outcome[runtime, mode, file, n]]++
	}
	count[runtime, mode, "files"] += planned > 0
	return planned
}

# A run that goes the lean way has none of libcontainer's lines in its debug log.
function reads_debug_log(mode, name) {
	return mode == "lean" && name ~ /^global --debug|\[\/proc\/self\/exe clone\]$|\(SECCOMP_FILTER_FLAG_\*\)$/
}

# compare excuses any other failure of runm only if runc is known not to pass either.
function compare(mode, file, tests,    n, ours, theirs, short) {
	for (n = 1; n <= tests; n++) {
		ours = outcome["runm", mode, file, n]
		theirs = outcome["runc", mode, file, n]
		short = theirs == "passed" ? ours != "passed" : theirs == "" && ours == "failed"
		short = short && !reads_debug_log(mode, title[file, n])
		shortfalls += short
		if (short || ours == "failed")
			printf "%s %s, %s.bats, test %d: %s (runm %s, runc %s)\n", short ? "FAIL" : "note", \
				mode, file, n, title[file, n], ours, theirs == "" ? "not run" : theirs
	}
}

function row(runtime, mode) {
	printf "%-9s %-8s %5d %7d %7d %8d\n", mode, runtime, count[runtime, mode, "files"], \
		count[runtime, mode, "passed"], count[runtime, mode, "failed"], count[runtime, mode, "skipped"]
}

BEGIN {
	mode_count = split(modes, mode_list)
	file_count = split(files, file_list)
	for (m = 1; m <= mode_count; m++) {
		for (f = 1; f <= file_count; f++) {
			load("runc", runc, mode_list[m], file_list[f])
			compare(mode_list[m], file_list[f], load("runm", runm, mode_list[m], file_list[f]))
		}
	}
	printf "\n%-9s %-8s %5s %7s %7s %8s\n", "mode", "runtime", "files", "passed", "failed", "skipped"
	for (m = 1; m <= mode_count; m++) {
		row("runc", mode_list[m])
		row("runm", mode_list[m])
	}
	printf "\nEach file's output is in %s\nand %s\n", runc, runm
	exit shortfalls > 0
}
