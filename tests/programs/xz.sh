# Worker threads that block every signal.
# Frees too little to leave garbage.
LD_PRELOAD=$LIB xz -T2 -1 --block-size=1MiB -c words.txt | LD_PRELOAD=$LIB xz -T2 -dc | md5sum
