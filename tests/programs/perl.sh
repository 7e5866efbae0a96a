# Hashes of arrays of hashes, built and dropped.
LD_PRELOAD=$LIB perl -ne '
    for my $r (1..2) { push @{$h{substr($_, 0, 4)}}, {w => "$_$r"} }
    %h = () unless $. % 70000;
    END { print scalar(keys %h), "\n" }' words.txt
