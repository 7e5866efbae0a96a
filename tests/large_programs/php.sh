# PHP loads its extensions with RTLD_DEEPBIND, and they free what it allocated.
# Frees too little to leave garbage.
LD_PRELOAD=$LIB php -r 'echo md5(serialize(token_get_all("<?php " . str_repeat("\$a = 1;", 100000)))), "\n";'
