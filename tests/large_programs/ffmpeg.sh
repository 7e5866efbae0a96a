# Two hundred libraries, aligned frames, and threads that encode and decode.
LD_PRELOAD=$LIB ffmpeg -nostdin -v error -f lavfi -i testsrc2=duration=4:size=640x360 -f lavfi -i sine=duration=4 \
    -c:v libx264 -preset veryfast -threads 2 -c:a flac clip.mkv
LD_PRELOAD=$LIB ffmpeg -nostdin -v error -i clip.mkv -vf scale=320:180 -f md5 -
