# Threads merging through one large buffer.
# Frees too little to leave garbage.
LD_PRELOAD=$LIB sort --parallel=2 -S 20M words.txt words.txt | md5sum
