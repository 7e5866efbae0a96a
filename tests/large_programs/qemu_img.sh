# Coroutines whose reads and writes go through liburing, and an event loop that polls through it.
for _ in {1..8}; do cat words.txt; done >disk.raw
truncate -s 40M disk.raw
qemu-img create -q -f qcow2 -o cluster_size=4096 disk.qcow2 40M
image=driver=qcow2,file.filename=disk.qcow2,file.aio=io_uring
LD_PRELOAD=$LIB qemu-img convert -n -W -m 16 --target-image-opts --image-opts driver=raw,file.filename=disk.raw,file.aio=io_uring $image
LD_PRELOAD=$LIB qemu-img bench -c 100000 -d 32 -s 4096 --image-opts $image >/dev/null
qemu-img compare disk.raw disk.qcow2
