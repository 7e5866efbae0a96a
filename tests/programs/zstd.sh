# A pool of compressing threads, and threads for input and output.
# Frees too little to leave garbage.
LD_PRELOAD=$LIB zstd -q -T2 -B1M -9 words.txt
md5sum words.txt.zst
LD_PRELOAD=$LIB zstd -dc words.txt.zst | md5sum
