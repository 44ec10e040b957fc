#compdef mediaproxy
# The program answers with "files" or "words", and then with one word a line.
_mediaproxy() {
	local -a answer
	answer=("${(@f)$("${(Q)words[1]}" complete -- "${(@Q)words[2,CURRENT-1]}" "${(Q)PREFIX}" 2>/dev/null)}")
	if [[ $answer[1] == files ]]; then
		compset -P '--*='
		_files
	else
		compadd -- "${(@)answer[2,-1]}"
	fi
}
if [[ $funcstack[1] == _mediaproxy ]]; then
	_mediaproxy "$@"
else
	compdef _mediaproxy mediaproxy
fi
