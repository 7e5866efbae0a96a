# OpenMP's threads over large pixel buffers, and coders that are loaded as modules.
LD_PRELOAD=$LIB convert logo: -resize 200% \( +clone -blur 0x3 \) \( +clone -rotate 17 \) -append -colors 64 picture.png
LD_PRELOAD=$LIB convert picture.png -crop 8x8@ +repage -swirl 40 rgb:- | md5sum
