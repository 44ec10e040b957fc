# bash completion for mediaproxy. The program answers with "files" or "words",
# and then with one word a line.
_mediaproxy() {
	local line=${COMP_LINE:0:COMP_POINT} words answer word head
	# COMP_WORDS is also split at : = and @, which names are full of.
	# shellcheck disable=SC2162 # backslashes are to be taken off
	read -a words <<<"$line"
	[[ $line == *[^\\][[:space:]] ]] && words+=("")
	words[-1]=${words[-1]#[\"\']}
	mapfile -t answer < <("$1" complete -- "${words[@]:1}" 2>/dev/null)
	COMPREPLY=()
	if [[ ${answer[0]-} == files ]]; then
		compopt -o default
		return
	fi
	# Bash replaces only $2, the part behind the last such character.
	head=${words[-1]%"${2//\\/}"}
	for word in "${answer[@]:1}"; do
		word=${word#"$head"}
		[[ $line == *[\"\']"$2" && $word != *[\"\'\$\`\\!]* ]] || printf -v word %q "$word"
		COMPREPLY+=("$word")
	done
}
complete -F _mediaproxy mediaproxy
