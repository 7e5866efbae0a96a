# Many short processes, mapped files and threads.
git init -q repository && cd repository && split -l 1000 ../words.txt
LD_PRELOAD=$LIB git add .
LD_PRELOAD=$LIB git -c user.name=n -c user.email=n@example.org commit -qm m
LD_PRELOAD=$LIB git gc -q
LD_PRELOAD=$LIB git grep -c 77 | md5sum
git fsck --no-progress
