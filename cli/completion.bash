# shellcheck shell=bash
# Bash completion for fectun. Commands and flags come from its own --help.

_fectun() {
  local current=${COMP_WORDS[COMP_CWORD]} words path=() word
  case ${COMP_WORDS[COMP_CWORD - 1]} in
    -c | --config | --pcap | --trace | --frames | -o | --output | --link | --metered-link | --svg | --write-losses)
      compopt -o default 2>/dev/null
      COMPREPLY=()
      return
      ;;
    --scheme) words="none fixed conservative mds adaptive auto" ;;
    --channel) words="clean independent gilbert-elliott fritchman" ;;
    --delivery) words="auto ordered immediate paced" ;;
    --device) words=$(ls /sys/class/net) ;;
    --when-down) words="bypass drop" ;;
    *)
      for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ ${#path[@]} -eq 0 || ${path[*]} == peer ]] && path+=("$word")
      done
      # `sim` takes a file, which the shell completes.
      if [[ ${path[*]} == sim && $current != -* ]]; then
        compopt -o default 2>/dev/null
        COMPREPLY=()
        return
      fi
      words=$("$1" "${path[@]}" --help 2>/dev/null |
        sed -nE 's/^  (-[a-z],)?(--[a-z-]+).*/\2/p; /^Subcommands:/,$ s/^  ([a-z]+) .*/\1/p')
      ;;
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -F _fectun fectun
