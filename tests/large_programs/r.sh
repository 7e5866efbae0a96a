# An interpreter whose own collector keeps its pages in malloc's blocks, with forked workers.
cat >script.R <<'END'
words <- read.table("words.txt", nrows = 60000, colClasses = c("character", "numeric", "character"))
means <- tapply(words$V2, substr(words$V1, 1, 3), mean)
slopes <- parallel::mclapply(1:4, function(n) coef(lm(V2 ~ nchar(V3), words[seq(n, 60000, 4), ]))[[2]], mc.cores = 2)
cat(length(means), round(sum(means)), round(unlist(slopes), 3), "\n")
END
LD_PRELOAD=$LIB Rscript script.R
