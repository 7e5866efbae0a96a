# A shell that forks.
LD_PRELOAD=$LIB bash -c '
    for i in {1..30000}; do a[i % 500]="${a[i % 499]:0:40}$i"; done
    echo "${a[7]}" "$(echo sub)"'
