# The BEAM's schedulers, its compiler, and a helper process that starts ports.
cat >script.erl <<'END'
#!/usr/bin/env escript
-mode(compile).
main(_) ->
    {ok, Text} = file:read_file("words.txt"),
    Lines = binary:split(Text, <<"\n">>, [global]),
    Parent = self(),
    Digest = fun(N) -> erlang:phash2(zlib:uncompress(zlib:compress(lists:sort(lists:sublist(Lines, N * 1000, 5000))))) end,
    Workers = [spawn(fun() -> Parent ! {self(), Digest(N)} end) || N <- lists:seq(1, 40)],
    io:format("~p ~s", [lists:sum([receive {Worker, Sum} -> Sum end || Worker <- Workers]), os:cmd("echo port")]).
END
LD_PRELOAD=$LIB escript script.erl
