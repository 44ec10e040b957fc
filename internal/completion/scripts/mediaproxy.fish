# fish completion for mediaproxy. The program answers with "files" or "words",
# and then with one word a line.
function __mediaproxy_complete
    set -l words (commandline --tokenize --cut-at-cursor --current-process)
    set -l word (commandline --current-token --cut-at-cursor | string unescape)
    set -l answer (mediaproxy complete -- $words[2..] "$word" 2>/dev/null)
    if test "$answer[1]" = files
        __fish_complete_path "$word"
    else
        string join \n -- $answer[2..]
    end
end
complete --command mediaproxy --no-files --arguments '(__mediaproxy_complete)'
