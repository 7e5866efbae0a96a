# Runs each formatter behind a seccomp filter, which it inherits across exec.
# May skip every collection
# Frees too little to leave garbage
{ echo '.TH WORDS 1'; head -20000 words.txt; } | gzip >words.1.gz
LD_PRELOAD=$LIB man --local-file words.1.gz 2>&1 | md5sum
