BIN := $(CURDIR)/.venv/bin
# The tests run in several processes, whose threads would compete for the cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-floors bench validate notebooks docs install

demo: install
	@test -f output/demo/demo.ini || { rm -rf output/demo/mock && "$(BIN)/catcl" init output/demo; }
	cd output/demo && "$(BIN)/catcl" run demo.ini

test: install
	$(ONE_THREAD) "$(BIN)/python" -m pytest -n auto --maxprocesses 4 $(ARGS)

test-floors:
	sh scripts/test-floors.sh $(ARGS)

bench: install
	"$(BIN)/python" benchmarks/run.py $(ARGS)

validate: install
	"$(BIN)/python" validation/run.py $(ARGS)
	$(if $(ARGS),,"$(BIN)/python" validation/recover_s8.py)
	$(if $(ARGS),,"$(BIN)/python" validation/leakage.py)
	$(if $(ARGS),,"$(BIN)/python" validation/sampler.py)

notebooks: install
	"$(BIN)/python" -m pip install --quiet -e '.[notebooks]'
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m nbconvert --execute --to html \
		--output-dir output/notebooks notebooks/*.ipynb

docs: install
	"$(BIN)/python" -m cosmosis_catcl.config.reference

install:
	@sh scripts/install.sh
